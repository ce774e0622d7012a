import { dirname, join } from 'node:path';
import { valuesIn } from '../config-file';
import { ownProxies, type Tool } from '../tool';

export const cargo: Tool = {
  commands: /^cargo$/,
  inspect(user) {
    const directories = [...user.upwards('.cargo'), user.path(user.environment.CARGO_HOME || '~/.cargo')];
    const files = directories.flatMap((directory) => [join(directory, 'config'), join(directory, 'config.toml')]);
    const values = (file: string, key: string): string[] => [
      ...valuesIn([user.text(file)], new RegExp(`^${key}$`), /^http$/),
      ...valuesIn([user.text(file)], new RegExp(`^http\\.${key}$`), /^$/),
    ];
    const proxies = [...user.variables('CARGO_HTTP_PROXY'), ...files.flatMap((file) => values(file, 'proxy'))];
    return {
      roots: user.read([
        ...user.variables('CARGO_HTTP_CAINFO'),
        // Relative to the directory that holds .cargo.
        ...files.flatMap((file) => values(file, 'cainfo').map((path) => user.path(path, dirname(dirname(file))))),
      ]),
      proxies: ownProxies("cargo's http.proxy", proxies.slice(0, 1)),
      connect: ({ url, bundle }) => ({ CARGO_HTTP_PROXY: url, CARGO_HTTP_CAINFO: bundle }),
    };
  },
};
