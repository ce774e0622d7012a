import { spawn, type SpawnOptions } from 'node:child_process';
import { canBeParent } from '../parents';
import type { Environment, OwnProxy, Tool } from '../tool';
import type { User } from '../user';

/** In milliseconds. */
const PATIENCE = 5000;

/** git and Git LFS. A proxy in git's configuration outranks the common variables. */
export const git: Tool = {
  commands: /^git(?:-lfs)?$/,
  async inspect(user) {
    const settings = await settingsOf(user);
    const proxies = new Map(settings.filter(([key]) => key.endsWith('.proxy')));
    const paths = settings.filter(([key]) => !proxies.has(key)).map(([, path]) => path);
    const hasRemotes = [...proxies.keys()].some((key) => key.startsWith('remote.'));
    const remotes = new Map(hasRemotes ? await settingsOf(user, '^remote\\..*\\.url$') : []);
    return {
      roots: user.read([...user.variables('GIT_SSL_CAINFO', 'GIT_SSL_CAPATH'), ...paths]),
      proxies: [...proxies].flatMap(([key, url]) => proxyOf(key, url, remotes)),
      connect({ url, bundle }) {
        const variables: Environment = { GIT_SSL_CAINFO: bundle };
        if (!canBeParent(url)) return variables;
        let count = Number(user.environment.GIT_CONFIG_COUNT) || 0;
        // The closest match for a URL wins wherever it is set, so each key needs its own override.
        for (const key of proxies.keys()) {
          variables[`GIT_CONFIG_KEY_${count}`] = key;
          variables[`GIT_CONFIG_VALUE_${count}`] = url;
          variables.GIT_CONFIG_COUNT = String(++count);
        }
        return variables;
      },
    };
  },
};

/** Only git knows its system file and which includes apply, and it answers in a few milliseconds. */
async function settingsOf(
  user: User,
  keys = '^(http\\.(.*\\.)?(proxy|sslcainfo|sslcapath)|remote\\..*\\.proxy)$',
): Promise<[string, string][]> {
  const program = user.which('git');
  if (!program) return [];
  const [, flag, directory] = user.program === 'git' ? user.command : [];
  const stdout = await outputOf(program, ['config', '--null', '--get-regexp', keys], {
    cwd: flag === '-C' && directory ? user.path(directory) : user.directory,
    env: user.environment,
  }).catch(() => '');
  return [...stdout.matchAll(/([^\n\0]+)\n([^\0]*)\0/g)].map(([, key, value]) => [key!, value!]);
}

function outputOf(program: string, args: string[], options: SpawnOptions): Promise<string> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    const child = spawn(program, args, { ...options, stdio: ['ignore', 'pipe', 'ignore'] }).on('error', reject);
    const giveUp = (): unknown => (child.kill(), child.stdout?.destroy());
    // If it was this process that stood still, the answer is waiting and gets its turn first.
    const timer = setTimeout(() => setImmediate(giveUp), PATIENCE).unref();
    child.stdout?.on('data', (bytes: Buffer) => chunks.push(bytes));
    child.on('close', () => (clearTimeout(timer), resolve(Buffer.concat(chunks).toString())));
  });
}

function proxyOf(key: string, url: string, remotes: ReadonlyMap<string, string>): OwnProxy[] {
  if (key === 'http.proxy') return url ? [{ source: "git's http.proxy", url }] : [];
  const [, section, name] = /^(\w+)\.(.*)\.proxy$/s.exec(key)!;
  const urls = section === 'remote' ? remotes : undefined;
  const [, scheme, host] = /^(https?):\/\/(?:[^/]*@)?([^/]+)/.exec(urls?.get(`remote.${name}.url`) ?? name!) ?? [];
  return host ? [{ source: `git's proxy for ${host}`, url, scheme: scheme as OwnProxy['scheme'], host }] : [];
}
