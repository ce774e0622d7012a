import { X509Certificate } from 'node:crypto';
import { mkdirSync, writeFileSync, chmodSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { certificatesIn, systemRoots } from '../../proxy/upstream/roots';
import { type Environment, type PrivateProxy, type Setup, shellWord } from './tool';
import { isProgram, type User } from './user';

/** All that the command would have trusted without ngcache. The proxy now does so in its place. */
export async function rootsOf(setups: readonly Setup[]): Promise<string[]> {
  const system = new Set(await systemRoots());
  const own = new Set([...new Set(setups.flatMap(({ roots = [] }) => roots))].flatMap(certificatesIn));
  // One damaged certificate would make most tools refuse the whole bundle.
  return [...system, ...[...own].filter((pem) => !system.has(pem) && isCertificate(pem))];
}

/** The command's environment. The files that it names are written to `directory`. */
export function environmentFor(
  user: User,
  setups: readonly Setup[],
  { url, roots, directory }: Pick<PrivateProxy, 'url' | 'roots' | 'directory'>,
): Environment {
  const changes: Environment = {};
  const write: PrivateProxy['write'] = (name, content, mode = 0o600) => {
    const path = join(directory, name);
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content, { mode });
    chmodSync(path, mode);
    return path;
  };
  const wrap: PrivateProxy['wrap'] = (name, script) => {
    const program = user.platform === 'win32' ? undefined : user.which(name);
    if (!program) return;
    const wrapper = write(join('bin', name), `#!/bin/sh\nprogram=${shellWord(program)}\n${script}\n`, 0o755);
    // The directory may be mounted noexec.
    if (isProgram(wrapper)) changes.PATH = dirname(wrapper) + delimiter + user.environment.PATH;
  };
  // Some tools download as another user, and a list of roots is no secret.
  chmodSync(directory, 0o711);
  const bundle = write('roots.pem', roots.map((pem) => `${pem.trim()}\n`).join(''), 0o644);
  for (const setup of setups) Object.assign(changes, setup.connect?.({ url, roots, bundle, directory, write, wrap }));

  // npm and Windows take a name in any case.
  const replaced = new Set(Object.keys(changes).map((name) => name.toLowerCase()));
  const isKept = (name: string): boolean =>
    !replaced.has(name.toLowerCase()) || (user.platform !== 'win32' && !/^(?:npm_config|yarn)_/i.test(name));
  return { ...Object.fromEntries(Object.entries(user.environment).filter(([name]) => isKept(name))), ...changes };
}

function isCertificate(pem: string): boolean {
  try {
    return Boolean(new X509Certificate(pem));
  } catch {
    return false;
  }
}
