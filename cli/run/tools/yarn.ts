import { dirname } from 'node:path';
import { valuesIn } from '../config-file';
import { allSetTo, ownProxies, type Tool } from '../tool';
import type { User } from '../user';

/** The setting for roots in Yarn 4, in Yarn 2 and 3, and in Yarn 1. */
const ROOT_SETTINGS = [
  [/^httpsCaFilePath$/, 'YARN_HTTPS_CA_FILE_PATH'],
  [/^caFilePath$/, 'YARN_CA_FILE_PATH'],
  [/^cafile$/, 'YARN_CAFILE'],
] as const;

/** Yarn 2 and later read neither npm's variables nor the common ones. */
export const yarn: Tool = {
  commands: /^yarn(?:pkg)?$/,
  doesWithout: [
    /^GET https:\/\/(?:classic\.)?yarnpkg\.com\/latest-version$/,
    /^GET https:\/\/repo\.yarnpkg\.com\/tags$/,
    // Telemetry
    /^POST https:\/\/browser-http-intake\.logs\.datadoghq\.eu\//,
  ],
  inspect(user) {
    const files = ['.yarnrc.yml', '.yarnrc'].flatMap((name) => [...user.upwards(name), user.path(`~/${name}`)]);
    // Indented keys are for one host, and no variable outranks them.
    const topOf = (file: string): string =>
      user
        .text(file)
        .replace(/^[ \t].*/gm, '')
        .replace(/\$\{(\w+)(?::?-([^}]*))?\}/g, (_, name: string, or = '') => user.environment[name] || String(or));
    const paths = (key: RegExp): string[] =>
      files.flatMap((file) => valuesIn([topOf(file)], key).map((path) => user.path(path, dirname(file))));
    const proxy = (variable: string, key: RegExp): string[] =>
      [...user.variables(variable), ...valuesIn(files.map(topOf), key)].slice(0, 1).filter((url) => url !== 'null');
    const own = ROOT_SETTINGS.map(([key, name]) => ({ name, paths: [...user.variables(name), ...paths(key)] }));
    const overridden = own.filter(
      ({ name, paths }) => paths.length > 0 && (name !== 'YARN_CAFILE' || !isForLaterYarn(user)),
    );
    return {
      roots: user.read(own.flatMap(({ paths }) => paths)),
      proxies: [
        ...ownProxies("Yarn's httpsProxy", proxy('YARN_HTTPS_PROXY', /^https(?:Proxy|-proxy)$/), 'https'),
        ...ownProxies("Yarn's httpProxy", proxy('YARN_HTTP_PROXY', /^(?:httpProxy|proxy)$/)),
      ],
      connect: ({ url, bundle }) => ({
        ...allSetTo(url, ['YARN_HTTP_PROXY', 'YARN_HTTPS_PROXY']),
        // Yarn 2 and later refuse the names of other versions, so only one that is in use is set. NODE_EXTRA_CA_CERTS serves the rest.
        ...allSetTo(
          bundle,
          overridden.map(({ name }) => name),
        ),
      }),
    };
  },
};

function isForLaterYarn(user: User): boolean {
  const has = (name: string, mark: RegExp): boolean => user.read(user.upwards(name)).some((text) => mark.test(text));
  return has('package.json', /"packageManager":\s*"yarn@(?!1\.)/) || has('yarn.lock', /^__metadata:/m);
}
