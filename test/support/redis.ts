import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { temporaryDirectory } from './cleanup';
import { eventually } from './eventually';
import { launch, run, succeeds } from './process';

const PASSWORD = 'se/cret';

let portsTaken = 0;

/** Below the range that the system hands out, where no other socket can take it before Redis does. */
async function freePort() {
  for (;;) {
    const port = 10_000 + ((process.pid * 200 + portsTaken++) % 20_000);
    const server = net.createServer().listen(port, '127.0.0.1');
    const isFree = await once(server, 'listening').catch(() => false);
    if (isFree) return once(server.close(), 'close').then(() => String(port));
  }
}

/** A real redis-server on loopback, with a password. `tls` is a key, a certificate and the file of their CA. */
export async function startRedis({ tls, clustered = false, withoutInfo = false } = {}) {
  const cwd = temporaryDirectory();
  const port = await freePort();
  const settings = ['--bind', '127.0.0.1', '--save', '', '--requirepass', PASSWORD, '--port', tls ? '0' : port];
  if (withoutInfo) settings.push('--user', 'fleet', 'on', `>${PASSWORD}`, '~*', '+@all', '-@dangerous');
  if (clustered)
    settings.push('--cluster-enabled', 'yes', '--cluster-port', await freePort(), '--cluster-node-timeout', '1000');
  if (tls) {
    for (const name of ['key', 'cert']) writeFileSync(join(cwd, name), tls.tls[name]);
    settings.push(
      '--tls-port',
      port,
      '--tls-cert-file',
      'cert',
      '--tls-key-file',
      'key',
      '--tls-ca-cert-file',
      tls.caFile,
      '--tls-auth-clients',
      'no',
    );
  }
  const login = ['-p', port, '-a', PASSWORD, '--no-auth-warning', ...(tls ? ['--tls', '--cacert', tls.caFile] : [])];
  const redis = {
    port,
    urlAt: (other) =>
      `${tls ? 'rediss' : 'redis'}://${withoutInfo ? 'fleet' : ''}:${encodeURIComponent(PASSWORD)}@127.0.0.1:${other}`,
    cli: async (...command) => (await succeeds(run('redis-cli', [...login, ...command]))).trim(),
    async start() {
      redis.server = launch('redis-server', settings, { cwd });
      await eventually(() => expect(redis.server.stdout).toContain('Ready to accept'));
    },
    kill: () => (redis.server.child.kill('SIGKILL'), redis.server.exited),
  };
  await redis.start();
  return Object.assign(redis, { url: redis.urlAt(port) });
}

export async function startRedisCluster(options) {
  const nodes = await Promise.all([1, 2, 3].map(() => startRedis({ ...options, clustered: true })));
  await nodes[0].cli('--cluster', 'create', ...nodes.map(({ port }) => `127.0.0.1:${port}`), '--cluster-yes');
  for (const node of nodes)
    await eventually(async () => expect(await node.cli('cluster', 'info')).toContain('cluster_state:ok'));
  return nodes;
}
