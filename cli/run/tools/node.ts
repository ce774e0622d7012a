import { join } from 'node:path';
import { isDependencyAt } from '../installation';
import { allSetTo, type Tool } from '../tool';

const ROOT_FILES = ['NODE_EXTRA_CA_CERTS', 'DENO_CERT'];
const PRELOAD = join(__dirname, '../fetch-preload.js');
/** Node does not start if a file that it is to preload is missing. */
const PRELOAD_IF_THERE = `const file = ${JSON.stringify(PRELOAD)};\nif (require('fs').existsSync(file)) require(file);\n`;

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
      !own.includes(JSON.stringify(PRELOAD)) &&
      // Under the permission model Node may not read the file, and would not start.
      !/--(?:experimental-)?permission\b/.test([own, ...user.command].join(' '));
    return {
      roots: user.read(user.variables(...ROOT_FILES)),
      connect({ bundle, write }) {
        const variables = { ...allSetTo(bundle, ROOT_FILES), NODE_USE_ENV_PROXY };
        if (!needsPreload) return variables;
        // A written file ends with the run, so it is the worse choice for a process that is left running.
        const preload = isDependencyAt(user.directory) ? write('preload.cjs', PRELOAD_IF_THERE, 0o644) : PRELOAD;
        return { ...variables, NODE_OPTIONS: `${own} --require ${JSON.stringify(preload)}`.trim() };
      },
    };
  },
};
