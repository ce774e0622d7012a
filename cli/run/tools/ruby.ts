import { delimiter, join } from 'node:path';
import { valuesIn } from '../config-file';
import { ownProxies, type Tool } from '../tool';

/** RubyGems and Bundler read the common variables, unless their own settings say otherwise. */
export const ruby: Tool = {
  commands: /^(?:gem|bundler?)$/,
  inspect(user) {
    const { GEMRC, BUNDLE_SSL_CA_CERT, BUNDLE_USER_CONFIG = '~/.bundle/config' } = user.environment;
    const extra = GEMRC ? GEMRC.split(delimiter) : [];
    const gemrc = user.read([...extra.toReversed(), '~/.gemrc', join(user.configHome, 'gem/gemrc'), '/etc/gemrc']);
    const bundler = user.read([...user.upwards('.bundle/config'), BUNDLE_USER_CONFIG]);
    const roots = user.read([
      BUNDLE_SSL_CA_CERT,
      ...valuesIn(bundler, /^BUNDLE_SSL_CA_CERT$/),
      ...valuesIn(gemrc, /^:?ssl_ca_cert$/),
    ]);
    const own = valuesIn(gemrc, /^:?http_proxy$/).slice(0, 1);
    return {
      roots,
      proxies: ownProxies("gem's http_proxy", own[0] === ':no_proxy' ? [] : own),
      connect: ({ url, bundle, write }) => ({
        ...(roots.length > 0 && { BUNDLE_SSL_CA_CERT: bundle }),
        ...(own.length > 0 && {
          GEMRC: [...extra, write('gemrc', `:http_proxy: ${url}\nhttp_proxy: ${url}\n`)].join(delimiter),
        }),
      }),
    };
  },
};
