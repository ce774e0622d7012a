import { valuesIn } from '../config-file';
import { ownProxies, type Tool } from '../tool';

/** Built with GnuTLS, wget ignores SSL_CERT_FILE. It reads one file of the user's, so that is copied and added to. */
export const wget: Tool = {
  commands: /^wget$/,
  inspect(user) {
    const own = user.text(user.environment.WGETRC || '~/.wgetrc');
    const files = [own, user.text(user.environment.SYSTEM_WGETRC || '/etc/wgetrc')];
    const value = (key: string): string | undefined =>
      valuesIn(files, new RegExp(`^${key.replace('_', '[_-]?')}$`, 'i'))[0];
    const [name, password = ''] = [value('proxy_user'), value('proxy_password')];
    const login = name ? `${encodeURIComponent(name)}:${encodeURIComponent(password)}@` : '';
    const isOff = /^(?:off|no|0)$/i.test(value('use_proxy') ?? '');
    return {
      roots: user.read([value('ca_certificate'), value('ca_directory')]),
      proxies: (isOff ? [] : (['http', 'https'] as const)).flatMap((scheme) =>
        ownProxies(
          `wget's ${scheme}_proxy`,
          [value(`${scheme}_proxy`)?.replace(/^(?:\w+:\/\/)?(?=.)/, `$&${login}`)],
          scheme,
        ),
      ),
      connect({ url, bundle, write }) {
        const added = ['use_proxy = on', `http_proxy = ${url}`, `https_proxy = ${url}`, `ca_certificate = ${bundle}`];
        return { WGETRC: write('wgetrc', [own, ...added, ''].join('\n'), own ? 0o600 : 0o644) };
      },
    };
  },
};
