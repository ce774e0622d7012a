import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { startOrigin } from '../support/origin';
import { ngcache, serve, succeeds } from '../support/process';
import { startRedis } from '../support/redis';
import { FRESH, scene } from '../support/scene';

const STATE = 'ngcache:1:{purges}:state';
const STREAM = 'ngcache:1:{purges}:stream';

const becomes = (node, status) =>
  eventually(async () => expect((await node.admin.get('/healthz')).status).toBe(status));
const renews = (node, path) => eventually(async () => expect((await node.client.get(path)).text).toBe('new'), 3000);
const standingOf = ({ proxy }) => JSON.parse(readFileSync(join(proxy.cacheDirectory, 'fleet.json'), 'utf8'));

/** Leaves the nodes and Redis with the old version of each path, and the origin with the new. */
async function fill(origin, nodes, paths) {
  origin.replies(FRESH, 'old');
  for (const node of nodes) {
    for (const path of paths) await node.client.get(path);
    await node.admin.stats();
  }
  origin.replies(FRESH, 'new');
}

async function pair(paths, config = {}) {
  const redis = await startRedis();
  const one = await scene({ cache: { redis: redis.url } });
  const two = await scene({ cache: { redis: redis.url }, ...config }, one);
  await fill(one.origin, [one, two], paths);
  one.clock.advance(1000);
  return { redis, one, two, origin: one.origin, urlOf: (path) => one.origin.url + path };
}

test('a node with the host name, the path and the files of another applies its purges', async () => {
  const { one, urlOf } = await pair(['/a']);
  const [dir, image] = [one.proxy.cacheDirectory, temporaryDirectory()];
  await one.proxy.restart({}, () => cpSync(dir, image, { recursive: true }));
  await one.admin.purge({ url: urlOf('/a') });
  await one.proxy.restart({}, () => {
    rmSync(dir, { recursive: true });
    cpSync(image, dir, { recursive: true });
  });
  expect(await one.client.get('/a')).toHaveBody('new');
});

test('a filled directory with no position in the log is validated', async () => {
  const { one, two, urlOf } = await pair(['/a']);
  await two.proxy.restart({}, async () => {
    rmSync(join(two.proxy.cacheDirectory, 'fleet.json'));
    await one.admin.purge({ url: urlOf('/a') });
  });
  expect(await two.client.get('/a')).toHaveBody('new');
});

test('a queued purge reaches a later node after Redis has restarted from an older snapshot', async () => {
  const { redis, one, two, urlOf } = await pair(['/lost', '/queued']);
  await redis.cli('save');
  await one.admin.purge({ prefix: urlOf('/lost') });
  await eventually(() => expect(standingOf(two).applied.seq).toBe(1));
  await two.proxy.restart({}, async () => {
    await redis.kill();
    await one.admin.purge({ url: urlOf('/queued') });
    await redis.start();
    await eventually(async () => expect(await redis.cli('xrange', STREAM, '-', '+')).toContain('/queued'));
  });
  for (const path of ['/queued', '/lost']) expect(await two.client.get(path)).toHaveBody('new');
});

test('a snapshot does not bring back a purged response, though no running node saw the purge', async () => {
  const { redis, one, two, urlOf } = await pair(['/a']);
  await redis.cli('save');
  await two.proxy.restart({}, async () => {
    await one.admin.purge({ url: urlOf('/a') });
    await one.proxy.restart({ cache: {} });
    await redis.kill();
    await redis.start();
  });
  expect(await two.client.get('/a')).toHaveBody('new');
});

test('a number that is used again on the same server is noticed', async () => {
  const { redis, one, two, urlOf } = await pair(['/a']);
  await one.admin.purge({ url: urlOf('/other') });
  await eventually(() => expect(standingOf(two).applied.seq).toBe(1));
  await two.proxy.restart({}, async () => {
    await one.proxy.restart({ cache: {} });
    await redis.cli('del', STREAM);
    const purge = { filter: { url: urlOf('/a') }, soft: false, author: 'another' };
    await redis.cli('xadd', STREAM, '1-0', 'purge', JSON.stringify(purge));
    expect(await redis.cli('hget', STATE, 'seq')).toBe('1');
  });
  expect(await two.client.get('/a')).toHaveBody('new');
});

test.each(['SIGTERM', 'SIGKILL'])(
  "a worker's invalidation in an outage outlives %s",
  async (signal) => {
    const [origin, redis] = [await startOrigin(), await startRedis()];
    const config = { cache: { redis: redis.url }, workers: 2 };
    const [node, other] = await Promise.all([serve(origin, config), serve(origin, { ...config, workers: 1 })]);
    await fill(origin, [node, other], ['/put', '/command', '/stays']);
    // The server stays the same, so that nothing but the purges can renew a response.
    redis.server.child.kill('SIGSTOP');
    await becomes(node, 'degraded');
    await node.client.send('PUT', '/put');
    await node.stop(signal);
    await succeeds(ngcache(['purge', `${origin.url}/command`], { cwd: node.directory }));
    redis.server.child.kill('SIGCONT');
    const restarted = await serve(origin, config, { directory: node.directory });
    for (const path of ['/put', '/command']) for (const each of [restarted, other]) await renews(each, path);
    expect(await other.client.get('/stays')).toHaveBody('old');
  },
  60_000,
);

test('an invalidation that a killed process had not written holds while Redis is still down', async () => {
  const { redis, one } = await pair(['/a', '/stays']);
  const [dir, before] = [one.proxy.cacheDirectory, temporaryDirectory()];
  await redis.kill();
  await one.proxy.restart({}, () => cpSync(dir, before, { recursive: true }));
  await one.client.send('PUT', '/a');
  await one.proxy.restart({}, () => cpSync(join(before, 'index.sqlite'), join(dir, 'index.sqlite')));
  expect([(await one.client.get('/a')).text, (await one.client.get('/stays')).text]).toEqual(['new', 'old']);
});

test('a worker does not take back from Redis what was just purged', async () => {
  const [origin, redis] = [await startOrigin(), await startRedis()];
  const node = await serve(origin, { cache: { redis: redis.url }, workers: 2 });
  const paths = ['/a', '/b', '/c', '/d'];
  await fill(origin, [node], paths);
  for (const path of paths) {
    await node.admin.purge({ prefix: origin.url + path });
    await renews(node, path);
  }
});

test('the unsent purges in the fleet.json of an earlier release are sent', async () => {
  const { one, two, urlOf } = await pair(['/a', '/stays']);
  await one.proxy.restart({}, () => {
    const { epoch, seq } = standingOf(one).applied;
    const unsent = [{ filter: { url: urlOf('/a') }, soft: false, author: 'earlier' }];
    const standing = { applied: { epoch, seq }, trustedFrom: 0, unsent };
    writeFileSync(join(one.proxy.cacheDirectory, 'fleet.json'), JSON.stringify(standing));
  });
  await renews(two, '/a');
  expect(await one.client.get('/stays')).toHaveBody('old');
});

test.each([
  ['the same node', 'one', false],
  ['another node', 'two', false],
  ['another node, softly', 'two', true],
])('a tag that was set through PATCH is purged everywhere from %s', async (_, from, soft) => {
  const fleet = await pair(['/a', '/stays']);
  const { one, two, urlOf } = fleet;
  await one.admin.call('PATCH', '/api/entry', { url: urlOf('/a'), body: { tags: ['release'] } });
  await fleet[from].admin.purge({ tag: 'release', ...(soft && { soft }) });
  for (const node of [one, two]) {
    await renews(node, '/a');
    expect(await node.client.get('/stays')).toHaveBody('old');
  }
});

test("a rule's tag covers a response that came from a node without the rule", async () => {
  const { two } = await pair(['/a'], { rules: [{ match: { url: '127.0.0.1/a' }, tags: ['release'] }] });
  expect(await two.admin.purge({ tag: 'release' })).toBe(1);
  expect(await two.client.get('/a')).toHaveBody('new');
});
