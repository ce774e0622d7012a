import net from 'node:net';
import tls from 'node:tls';
import { originCertificate } from '../support/certificates';
import { eventually } from '../support/eventually';
import { listening } from '../support/origin';
import { startRedis, startRedisCluster } from '../support/redis';
import { FRESH, scene } from '../support/scene';

const epochOf = (redis) => redis.cli('-c', 'hget', 'ngcache:1:{purges}:state', 'epoch');

/** Two nodes, of which the second has taken /a from the first. The origin has a newer one. */
async function sharing(url, config = {}) {
  const one = await scene({ cache: { redis: url }, ...config });
  one.origin.replies(FRESH, 'old');
  await one.client.get('/a');
  await one.admin.stats();
  one.origin.replies(FRESH, 'new');
  const two = await scene({ cache: { redis: url }, ...config }, one);
  expect(await two.client.get('/a')).toHaveBody('old');
  one.clock.advance(1000);
  return { one, two, purge: () => one.admin.purge({ url: `${one.origin.url}/a` }) };
}

test('rediss:// sends the server name', async () => {
  const [redis, certificate] = [await startRedis(), await originCertificate('localhost')];
  const context = tls.createSecureContext(certificate.tls);
  const SNICallback = (name, done) => done(null, name === 'localhost' ? context : undefined);
  const front = await listening(
    tls.createServer({ SNICallback }, (socket) => {
      const back = net.connect(redis.port, '127.0.0.1');
      for (const [from, to] of [
        [socket, back],
        [back, socket],
      ])
        from.on('error', () => to.destroy()).pipe(to);
    }),
  );
  const url = redis.urlAt(front.port).replace('redis:', 'rediss:').replace('127.0.0.1', 'localhost');
  await sharing(url, { upstream: { ca: certificate.caFile } });
});

describe('a Redis user without INFO', () => {
  test.each([
    ['one server', (options) => startRedis(options)],
    ['a cluster', async (options) => (await startRedisCluster(options))[0]],
  ])('shares and purges on %s, in one epoch', async (_, start) => {
    const redis = await start({ withoutInfo: true });
    expect(await redis.cli('acl', 'dryrun', 'fleet', 'info')).toContain('no permissions');
    const { one, two, purge } = await sharing(redis.url);
    const epoch = await epochOf(redis);
    await one.proxy.restart();
    await purge();
    await eventually(async () => expect((await two.client.get('/a')).text).toBe('new'));
    expect(await epochOf(redis)).toBe(epoch);
  });

  test('does not get a purged response back from a snapshot, though no running node saw the purge', async () => {
    const redis = await startRedis({ withoutInfo: true });
    const { one, two, purge } = await sharing(redis.url);
    await redis.cli('save');
    await two.proxy.restart({}, async () => {
      await purge();
      await one.proxy.restart({ cache: {} });
      await redis.kill();
      await redis.start();
    });
    expect(await two.client.get('/a')).toHaveBody('new');
    expect((await two.admin.get('/healthz')).status).toBe('ok');
  });

  test('nor from a replica that missed the purge', async () => {
    const [master, replica] = [await startRedis({ withoutInfo: true }), await startRedis({ withoutInfo: true })];
    await master.cli('config', 'set', 'repl-diskless-sync-delay', '0');
    await replica.cli('config', 'set', 'masterauth', decodeURIComponent(new URL(master.url).password));
    await replica.cli('replicaof', '127.0.0.1', master.port);
    await eventually(async () => expect(await replica.cli('role')).toContain('connected'));
    const { two, purge } = await sharing(master.url);
    await eventually(async () => expect(await epochOf(replica)).toBe(await epochOf(master)));
    await replica.cli('replicaof', 'no', 'one');
    await two.proxy.restart({ cache: { redis: replica.url } }, purge);
    expect(await two.client.get('/a')).toHaveBody('new');
  });

  test('shares one epoch with a user who has it', async () => {
    const redis = await startRedis({ withoutInfo: true });
    const { one, purge } = await sharing(redis.url);
    await scene({ cache: { redis: redis.url.replace('fleet', '') } }, one);
    const epoch = await epochOf(redis);
    await purge();
    await scene({ cache: { redis: redis.url.replace('fleet', '') } }, one);
    expect(await epochOf(redis)).toBe(epoch);
  });
});
