import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import type { Scope } from '../harness/scope';

// The presets know the registries by name, and `run` treats localhost differently. So the local origin takes the real
// names, in namespaces where nothing else can be reached.

const SYSTEM_ROOTS = '/etc/ssl/certs/ca-certificates.crt';
const OUTER_MOUNTS = 'BENCH_OUTER_MOUNTS';

/** Runs a command with a network and mounts of its own, and resolves to its exit code. */
export async function runInNamespace(scope: Scope, command: readonly string[]): Promise<number | null> {
  const user = process.getuid?.() === 0 ? [] : ['--map-root-user'];
  const child = spawn(requireProgram('unshare', 'util-linux'), [...user, '--net', '--mount', ...command], {
    stdio: 'inherit',
    env: { ...process.env, [OUTER_MOUNTS]: readlinkSync('/proc/self/ns/mnt') },
  });
  const exited = once(child, 'exit') as Promise<[number | null]>;
  scope.defer(() => (child.kill(), exited));
  return (await exited)[0];
}

/** Inside the namespace, makes `hosts` mean loopback, and adds `ca` to the system's roots. */
export function setUpNamespace(scope: Scope, hosts: readonly string[], ca: string): void {
  const hasOwnMounts = ![undefined, readlinkSync('/proc/self/ns/mnt')].includes(process.env[OUTER_MOUNTS]);
  if (!hasOwnMounts || Object.keys(networkInterfaces()).length > 0) {
    throw new Error('This runs only in a namespace of its own: use npm run bench:install.');
  }
  execFileSync(requireProgram('ip', 'iproute2'), ['link', 'set', 'lo', 'up']);
  const directory = scope.directory('etc');
  const files = {
    '/etc/hosts': ['localhost', ...hosts].map((host) => `${LOOPBACK} ${host}\n`).join(''),
    '/etc/nsswitch.conf': 'passwd: files\ngroup: files\nhosts: files\n',
    [SYSTEM_ROOTS]: readFileSync(SYSTEM_ROOTS, 'utf8') + ca,
  };
  for (const [path, text] of Object.entries(files)) {
    const copy = join(directory, path.replaceAll('/', '-'));
    writeFileSync(copy, text);
    execFileSync('mount', ['--bind', copy, path]);
  }
}
