import { dirname, join } from 'node:path';
import { valuesIn } from '../config-file';
import { allSetTo, ownProxies, type Tool } from '../tool';
import type { User } from '../user';

/** npm, and those that read its settings: pnpm, Bun and Yarn 1. */
export const npm: Tool = {
  commands: /^(?:p?npm|p?npx|yarn(?:pkg)?|bunx?|corepack)$/,
  withoutUpdateCheck: { npm_config_update_notifier: 'false', pnpm_config_update_notifier: 'false' },
  doesWithout: [
    /^POST \S+\/-\/npm\/v1\/security\//,
    // The checks for a newer version of themselves.
    /^GET https:\/\/registry\.npmjs\.org\/p?npm$/,
  ],
  inspect(user) {
    const node = user.which('node') ?? process.execPath;
    const [prefix = dirname(dirname(node))] = user.variables('npm_config_prefix');
    const [globalFile] = user.variables('npm_config_globalconfig');
    const files = [
      ...user.upwards('.npmrc'),
      user.variables('npm_config_userconfig')[0] ?? '~/.npmrc',
      join(user.configHome, 'pnpm/rc'),
      ...(globalFile ? [globalFile] : [join(prefix, 'etc/npmrc'), '/etc/npmrc']),
    ].map((file) => user.text(file).replace(/\$\{(\w+)\??\}/g, (_, name: string) => user.environment[name] ?? ''));
    const values = (key: string): string[] => [
      ...user.variables(`npm_config_${key}`, ...variablesFor(key)),
      ...valuesIn(files, new RegExp(`^${key}(?:\\[\\])?$`)),
    ];
    const proxy = (key: string): string[] =>
      values(key)
        .slice(0, 1)
        .filter((value) => !/^(?:null|false)$/.test(value));
    // npm parses a cafile anew for each of its 15 connections, which takes half a second. Where it has no roots of its
    // own to override, Node's NODE_EXTRA_CA_CERTS does as well, and is parsed once.
    const usesNodesRoots = isPlainInstall(user) && ['cafile', 'ca'].every((key) => values(key).length === 0);
    return {
      roots: [...user.read(values('cafile')), ...values('ca').map((pem) => pem.replaceAll('\\n', '\n'))],
      proxies: [...ownProxies("npm's https-proxy", proxy('https-proxy')), ...ownProxies("npm's proxy", proxy('proxy'))],
      connect: ({ url, bundle }) => ({
        ...allSetTo(url, [...variablesFor('proxy'), ...variablesFor('https-proxy')]),
        ...allSetTo(bundle, usesNodesRoots ? ['pnpm_config_cafile'] : variablesFor('cafile')),
      }),
    };
  },
};

/** An install by npm itself, with no flag that makes it read other files than those above. */
function isPlainInstall({ program, command: [, verb = '', ...args] }: User): boolean {
  const readsOthers = args.some((arg) => /^(?:-C|--prefix|--(?:user|global)config)/.test(arg));
  return program === 'npm' && ['ci', 'install', 'i'].includes(verb) && !readsOthers;
}

/** Recent versions of pnpm still read .npmrc, but only variables of their own. */
function variablesFor(key: string): string[] {
  return ['npm', 'pnpm'].map((tool) => `${tool}_config_${key.replace('-', '_')}`);
}
