import { X509Certificate } from 'node:crypto';
import { mkdirSync, writeFileSync, chmodSync } from 'node:fs';
import { mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import { certificatesIn } from '../../proxy/upstream/dialer/roots';
import { type Environment, type PrivateProxy, type Setup, shellWord } from './tool';
import { isProgram, type User } from './user';

/** All that the command would have trusted without ngcache. The proxy now does so in its place. */
export function rootsOf(ofSystem: readonly string[], setups: readonly Setup[]): string[] {
  const system = new Set(ofSystem);
  const own = new Set([...new Set(setups.flatMap(({ roots = [] }) => roots))].flatMap(certificatesIn));
  // One damaged certificate would make most tools refuse the whole bundle.
  return [...system, ...[...own].filter((pem) => !system.has(pem) && isCertificate(pem))];
}

/** For the command's files. Its path goes into option lists and formats that have no quoting, so it had best be plain. */
export function makeDirectory(parent: string = tmpdir()): Promise<string> {
  const makeIn = (place: string): Promise<string> => mkdtemp(resolve(place, 'ngcache-run-'));
  const isUsable = process.platform === 'win32' || /^[\w./-]+$/.test(resolve(parent));
  return isUsable ? makeIn(parent) : makeIn('/tmp').catch(() => makeIn(parent));
}

/** What to start, and its environment. The files that they name are written to `directory`. */
export function commandFor(
  user: User,
  setups: readonly Setup[],
  { url, roots, directory }: Pick<PrivateProxy, 'url' | 'roots' | 'directory'>,
): { program: string; environment: Environment } {
  const changes: Environment = {};
  let program = user.command[0]!;
  const write: PrivateProxy['write'] = (name, content, mode = 0o600) => {
    const path = join(directory, name);
    if (dirname(path) !== directory) mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, content, { mode });
    chmodSync(path, mode);
    return path;
  };
  const wrap: PrivateProxy['wrap'] = (name, script) => {
    if (user.platform === 'win32') return;
    const standIn = (place: string, real: string | undefined): string | undefined => {
      if (!real || !isProgram(user.path(real))) return undefined;
      const wrapper = write(join(place, name), `#!/bin/sh\nprogram=${shellWord(real)}\n${script}\n`, 0o755);
      // The directory may be mounted noexec.
      return isProgram(wrapper) ? wrapper : undefined;
    };
    const onPath = standIn('bin', user.which(name));
    if (onPath) changes.PATH = dirname(onPath) + delimiter + user.environment.PATH;
    if (program.endsWith(`/${name}`)) program = standIn('command', program) ?? program;
  };
  // Some tools download as another user, and a list of roots is no secret.
  chmodSync(directory, 0o711);
  const bundle = write('roots.pem', roots.map((pem) => `${pem.trim()}\n`).join(''), 0o644);
  for (const setup of setups) Object.assign(changes, setup.connect?.({ url, roots, bundle, directory, write, wrap }));

  // npm and Windows take a name in any case.
  const replaced = new Set(Object.keys(changes).map((name) => name.toLowerCase()));
  const isKept = (name: string): boolean =>
    !replaced.has(name.toLowerCase()) || (user.platform !== 'win32' && !/^(?:p?npm_config|yarn)_/i.test(name));
  const kept = Object.entries(user.environment).filter(([name]) => isKept(name));
  return { program, environment: { ...Object.fromEntries(kept), ...changes } };
}

function isCertificate(pem: string): boolean {
  try {
    return Boolean(new X509Certificate(pem));
  } catch {
    return false;
  }
}
