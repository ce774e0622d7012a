import type { Tool } from '../tool';

const SYSTEMS: Partial<Record<NodeJS.Platform, string>> = { darwin: 'macOS', win32: 'Windows' };

/** Go reads the common variables, but for its roots only on Linux and the BSDs. */
export const go: Tool = {
  commands: /^go$/,
  inspect(user) {
    const system = SYSTEMS[user.platform];
    if (!system || (user.program !== 'go' && !user.upwards('go.mod').some((file) => user.text(file)))) return {};
    return {
      advice:
        `On ${system}, Go ignores SSL_CERT_FILE and trusts the system's roots alone. ` +
        "If it refused a certificate, add ngcache's CA to them: `ngcache ca` shows how.",
    };
  },
};
