import type { Tool } from '../tool';

const OWN_ROOTS = '/etc/apk/ca.pem';

/** apk reads the common variables. Where it has a file of roots of its own, it trusts that alone. */
export const apk: Tool = {
  commands: /^apk$/,
  inspect(user) {
    const roots = user.read([OWN_ROOTS]);
    const advice = `apk trusts ${OWN_ROOTS} alone. If it refused a certificate, add the one at \`ngcache ca --path\`.`;
    return { roots, advice: roots.length > 0 ? advice : undefined };
  },
};
