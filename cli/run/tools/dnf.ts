import { entriesIn, valuesIn } from '../config-file';
import { canBeParent } from '../parents';
import { ownProxies, shellWord, type Tool } from '../tool';

const PROGRAMS = ['dnf', 'dnf5', 'microdnf', 'yum'];

/** dnf reads the common proxy variables, but no variable names its roots. */
export const dnf: Tool = {
  commands: new RegExp(`^(?:${PROGRAMS.join('|')})$`),
  inspect(user) {
    const main = user.text('/etc/dnf/dnf.conf');
    const repositories = user.read(user.list('/etc/yum.repos.d').filter((file) => file.endsWith('.repo')));
    const roots = [main, ...repositories].flatMap(entriesIn).filter(({ key }) => key === 'sslcacert');
    const value = (key: string): string | undefined => valuesIn([main], new RegExp(`^${key}$`), /^main$/)[0];
    const [proxy, name, password = ''] = [value('proxy'), value('proxy_username'), value('proxy_password')];
    const login = name ? `${encodeURIComponent(name)}:${encodeURIComponent(password)}@` : '';
    return {
      roots: user.read(roots.map(({ value }) => value)),
      proxies: ownProxies("dnf's proxy", [proxy?.includes('://') ? proxy.replace('://', `://${login}`) : undefined]),
      connect({ url, bundle, wrap }) {
        const options = [
          `sslcacert=${bundle}`,
          ...roots.filter(({ section }) => section !== 'main').map(({ section }) => `${section}.sslcacert=${bundle}`),
          ...(proxy === undefined || !canBeParent(url) ? [] : [`proxy=${url}`]),
        ];
        const flags = options.map((option) => shellWord(`--setopt=${option}`)).join(' ');
        for (const program of PROGRAMS) wrap(program, `exec "$program" ${flags} "$@"`);
      },
    };
  },
};
