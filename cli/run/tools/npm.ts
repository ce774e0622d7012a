import { realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { valuesIn } from '../config-file';
import { allSetTo, ownProxies, type Tool } from '../tool';
import type { User } from '../user';

/** Such a script often installs another folder, which has an .npmrc of its own. */
const RUNS_SCRIPTS = /"(?:(?:pre|post)?(?:install|prepare)|prepublish|workspaces)"\s*:/;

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
    const home = npmHome(user);
    const files = settingsFiles(user, home);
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
    const usesNodesRoots = home && isPlainInstall(user) && ['cafile', 'ca'].every((key) => values(key).length === 0);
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

/** The text of each npmrc, the one that wins first. Each can say where the later ones are. */
function settingsFiles(user: User, home: string | undefined): string[] {
  const read = (file: string | undefined): string =>
    user.text(file).replace(/\$\{(\w+)\??\}/g, (_, name: string) => user.environment[name] ?? '');
  const builtIn = read(home && join(home, 'npmrc'));
  const files = user.upwards('.npmrc').map(read);
  const setting = (key: string): string | undefined =>
    user.variables(`npm_config_${key}`)[0] ?? valuesIn([...files, builtIn], new RegExp(`^${key}$`))[0];
  files.push(read(setting('userconfig') ?? '~/.npmrc'), read(join(user.configHome, 'pnpm/rc')));
  const node = realPath(user.which('node')) ?? process.execPath;
  const prefix = setting('prefix') ?? (user.environment.PREFIX || dirname(dirname(node)));
  const globalFile = setting('globalconfig');
  return [...files, ...(globalFile ? [globalFile] : [join(prefix, 'etc/npmrc'), '/etc/npmrc']).map(read), builtIn];
}

/** npm's own directory. Undefined behind a version manager's shim, which may start any npm with any settings. */
function npmHome(user: User): string | undefined {
  const [command = ''] = user.command;
  const script = realPath(command.endsWith('/npm') ? user.path(command) : user.which('npm'));
  return script?.endsWith('/bin/npm-cli.js') ? dirname(dirname(script)) : undefined;
}

function realPath(path: string | undefined): string | undefined {
  try {
    return path && realpathSync.native(path);
  } catch {
    return undefined;
  }
}

/** An install by npm itself, with no flag or script that could bring in other files than `settingsFiles`. */
function isPlainInstall(user: User): boolean {
  const [, verb = '', ...args] = user.command;
  if (user.program !== 'npm' || !['ci', 'install', 'i'].includes(verb)) return false;
  // npm takes any abbreviation.
  if (args.some((arg) => /^(?:-C|--?(?:prefi|userc|globalc))/.test(arg))) return false;
  return (
    args.includes('--ignore-scripts') ||
    !user.upwards('package.json').some((file) => RUNS_SCRIPTS.test(user.text(file)))
  );
}

/** Recent versions of pnpm still read .npmrc, but only variables of their own. */
function variablesFor(key: string): string[] {
  return ['npm', 'pnpm'].map((tool) => `${tool}_config_${key.replace('-', '_')}`);
}
