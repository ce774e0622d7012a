import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const IS_ROOT = process.getuid() === 0;
export const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

/** What takes the place of the machine's own files. Names are looked up in `hosts` and nowhere else. */
const SET_UP = `
ip link set lo up
mount --bind "$0/hosts" /etc/hosts
mount --bind "$0/nsswitch.conf" /etc/nsswitch.conf
mount --bind "$0/certs" /etc/ssl/certs
for state in /dev/shm /var/lib/containers; do [ ! -d $state ] || mount -t tmpfs tmpfs $state; done
"$@"
exit`;

/**
 * A machine of its own: network, mount and process namespaces with only loopback. Whatever runs there cannot reach a
 * real host, and ends when the namespace is closed. A user who is not root is root in there.
 */
export async function openNamespace(directory) {
  const [hosts, certs] = [join(directory, 'hosts'), join(directory, 'certs')];
  mkdirSync(certs, { recursive: true });
  const mapsNames = (names) => writeFileSync(hosts, ['localhost', ...names].map((n) => `127.0.0.1 ${n}\n`).join(''));
  mapsNames([]);
  writeFileSync(join(directory, 'nsswitch.conf'), 'passwd: files\ngroup: files\nhosts: files\n');

  const kinds = [...(IS_ROOT ? [] : ['--map-root-user']), '--net', '--mount', '--pid', '--mount-proc', '--kill-child'];
  const listener = [process.execPath, join(__dirname, 'listen.mjs')];
  const holder = spawn('unshare', [...kinds, 'sh', '-ec', SET_UP, directory, ...listener], {
    env: { PATH },
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  let complaint = '';
  holder.stderr.on('data', (bytes) => (complaint += bytes));
  const ended = once(holder, 'close');
  const failure = async () => {
    await ended;
    throw new Error(`No namespace. Where user namespaces are turned off, run the tests with sudo.\n${complaint}`);
  };

  /** Makes `server` listen on this port of the namespace's loopback. One at a time. */
  const listen = async (server, port) => {
    holder.send(port, () => {});
    const [, socket] = await Promise.race([once(holder, 'message'), failure()]);
    await once(server.listen(socket), 'listening');
  };

  const launch = (command, { cwd, env }) => {
    const own = `/proc/${holder.pid}/ns`;
    const enter = [`--net=${own}/net`, `--mount=${own}/mnt`, `--pid=${own}/pid_for_children`];
    if (!IS_ROOT) enter.push(`--user=${own}/user`, '--preserve-credentials');
    const child = spawn('nsenter', [...enter, 'env', `--chdir=${cwd}`, ...command], {
      env: { PATH, ...env },
      stdio: ['ignore', 'pipe', 'pipe'],
    });
    const running = { output: '' };
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (bytes) => (running.output += bytes));
    running.exited = once(child, 'close').then(([code]) => ({ code, output: running.output }));
    return running;
  };

  const close = () => {
    holder.kill('SIGKILL');
    return ended;
  };

  // Until the set-up has run, the holder's namespaces may still be the machine's.
  await Promise.race([once(holder, 'message'), failure()]);
  return { certs, mapsNames, listen, launch, close };
}
