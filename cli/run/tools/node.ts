import { isDependencyAt } from '../installation';
import { PRELOAD, writePreload } from '../preload-file';
import { allSetTo, type Tool } from '../tool';

const ROOT_FILES = ['NODE_EXTRA_CA_CERTS', 'DENO_CERT'];

/** Node, Deno and Bun, as runtimes. */
export const node: Tool = {
  commands: /^(?:node|deno)$/,
  withoutUpdateCheck: { DENO_NO_UPDATE_CHECK: '1' },
  doesWithout: [/^GET https:\/\/dl\.deno\.land\/[\w-]+-latest\.txt/],
  inspect(user) {
    const { NODE_OPTIONS: own = '', NODE_USE_ENV_PROXY = '1' } = user.environment;
    const needsPreload =
      // The command's Node is most likely this one.
      parseInt(process.versions.node) < 24 &&
      NODE_USE_ENV_PROXY === '1' &&
      // Under the permission model Node may not read the file, and would not start.
      !/--(?:experimental-)?permission\b/.test([own, ...user.command].join(' '));
    return {
      roots: user.read(user.variables(...ROOT_FILES)),
      connect(proxy) {
        const variables = { ...allSetTo(proxy.bundle, ROOT_FILES), NODE_USE_ENV_PROXY };
        if (!needsPreload) return variables;
        // Commands empty the temporary directory more often than they remove a global installation.
        const preload = isDependencyAt(user.directory) ? writePreload(proxy) : PRELOAD;
        const option = `--require ${JSON.stringify(preload)}`;
        return own.includes(option) ? variables : { ...variables, NODE_OPTIONS: `${own} ${option}`.trim() };
      },
    };
  },
};
