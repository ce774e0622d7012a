import { dirname, join } from 'node:path';
import { valuesIn } from '../config-file';
import { ownProxies, type Tool } from '../tool';

/** A .curlrc outranks the common variables. curl reads one, so the user's is copied and added to. */
export const curl: Tool = {
  commands: /^curl$/,
  inspect(user) {
    const { CURL_HOME, XDG_CONFIG_HOME } = user.environment;
    const [own = ''] = user.read([
      CURL_HOME && join(CURL_HOME, '.curlrc'),
      XDG_CONFIG_HOME && join(XDG_CONFIG_HOME, 'curlrc'),
      '~/.curlrc',
      '~/.config/curlrc',
    ]);
    const roots = user.read(valuesIn([own], /^(?:--)?ca(?:cert|path)$/));
    const [proxy] = valuesIn([own], /^(?:(?:--)?proxy|-x)$/);
    const [login] = valuesIn([own], /^(?:(?:--)?proxy-user|-U)$/);
    return {
      roots,
      proxies: ownProxies("curl's proxy", [login ? proxy?.replace(/^(?:\w+:\/\/)?/, (to) => `${to}${login}@`) : proxy]),
      connect({ url, bundle, write }) {
        if (roots.length === 0 && proxy === undefined) return {};
        const added = `proxy = "${url}"\ncacert = ${JSON.stringify(bundle)}\n`;
        return { CURL_HOME: dirname(write('curl/.curlrc', `${own}\n${added}`)) };
      },
    };
  },
};
