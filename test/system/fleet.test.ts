import net from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { originCertificate } from '../support/certificates';
import { eventually, gate } from '../support/eventually';
import { content, file, KiB, listening, MiB, startOrigin } from '../support/origin';
import { serve } from '../support/process';
import { startRedis, startRedisCluster } from '../support/redis';
import { FRESH, scene } from '../support/scene';
import { storeContract } from '../support/store-contract';

const health = async ({ admin }) => (await admin.get('/healthz')).status;

async function pair(redis, config = {}) {
  const writer = await scene({ cache: { redis }, ...config });
  const reader = await scene({ cache: { redis }, ...config }, writer);
  expect([await health(writer), await health(reader)]).toEqual(['ok', 'ok']);
  return { writer, reader, origin: writer.origin };
}

describe('Redis over TLS', () =>
  storeContract(async () => {
    const tls = await originCertificate();
    return pair((await startRedis({ tls })).url, { upstream: { ca: tls.caFile } });
  }));

describe('a Redis Cluster', () => storeContract(async () => pair((await startRedisCluster())[0].url)));

test('a crowd on three nodes costs one download, followed live, and outlives the node that began it', async () => {
  const [origin, redis] = [await startOrigin(), await startRedis()];
  const config = { cache: { redis: redis.url }, timeouts: { redis: '10s' } };
  const nodes = await Promise.all([1, 2, 3].map(() => serve(origin, config)));
  const body = content(8 * MiB);
  origin.serves(body, { pace: (sent, { headers }) => !headers.range && sent >= 4 * MiB && new Promise(() => {}) });
  await nodes[0].client.open('/');
  const readers = await Promise.all([1, 1, 2, 2].map((index) => nodes[index].client.open('/')));
  await Promise.all(readers.map((reader) => reader.receive(4 * MiB)));
  expect(origin.requests).toHaveLength(1);
  await nodes[0].stop('SIGKILL');
  for (const reader of readers) expect(await reader.finish()).toHaveBody(body);
  expect([origin.requests.length, origin.bytesSent]).toEqual([2, body.length]);
});

test('nodes that miss at the same moment share one request, unless its answer is private', async () => {
  const { writer, reader, origin } = await pair((await startRedis()).url);
  origin.handles(({ url, headers }, response) =>
    delay(50).then(() =>
      response.writeHead(200, url === '/own' ? { 'cache-control': 'private' } : FRESH).end(headers['x-user']),
    ),
  );
  const ask = (path) =>
    Promise.all([writer, reader].map(async ({ client }, user) => (await client.get(path, { 'x-user': user })).text));
  expect([new Set(await ask('/shared')).size, origin.requests.length]).toEqual([1, 1]);
  expect(await ask('/own')).toEqual(['0', '1']);
});

test('while an invalidation is on its way to Redis, other URLs still come from there, and its own does not', async () => {
  const redis = await startRedis();
  const { writer, reader, origin } = await pair(redis.url);
  origin.replies(FRESH, 'old');
  for (const path of ['/other', '/posted']) await writer.client.get(path);
  await writer.admin.stats();
  origin.replies(FRESH, 'new');
  await redis.cli('client', 'pause', '200');
  await reader.client.send('POST', '/posted');
  const answers = await Promise.all(['/other', '/posted'].map((path) => reader.client.get(path)));
  expect(answers.map(({ text }) => text)).toEqual(['old', 'new']);
});

test.each([
  ['evicted', (redis, key) => redis.cli('del', key)],
  ['damaged', (redis, key) => redis.cli('setrange', key, '100', 'wrong')],
])('a chunk that is %s means a miss or a resume, never a short body', async (_, harm) => {
  const redis = await startRedis();
  const { writer, reader, origin } = await pair(redis.url);
  origin.serves(content(MiB));
  await writer.client.get('/');
  await writer.admin.stats();
  await harm(redis, await redis.cli('keys', '*:chunk:*:2'));
  expect(await reader.client.get('/')).toHaveBody(content(MiB));
  expect(origin.requests).toHaveLength(2);
});

test.each(['head', 'body'])("a late %s does not replace in Redis what another node's reload stored", async (part) => {
  const { url } = await startRedis();
  const { writer, reader, origin } = await pair(url);
  const late = gate();
  origin.handles((_, response) => {
    response.writeHead(200, { ...FRESH, 'content-length': 3 });
    if (part === 'body') response.flushHeaders();
    void late.opened.then(() => response.end('old'));
  });
  const slow = writer.client.get('/');
  await eventually(() => expect(origin.requests).toHaveLength(1));
  writer.clock.advance(5000);
  origin.replies(FRESH, 'new');
  await reader.client.get('/', { 'cache-control': 'no-cache' });
  await reader.admin.stats();
  late.open();
  await slow;
  await writer.admin.stats();
  const third = await scene({ cache: { redis: url } }, writer);
  expect([(await third.client.get('/')).text, origin.requests.length]).toEqual(['new', 2]);
});

test.each([
  ['confirmed for another user', { immutable: true }, 'bob'],
  ['validated', { validate: true }, undefined],
])('a body from Redis that has to be %s first costs no second download', async (_, rule, user) => {
  const { writer, reader, origin } = await pair((await startRedis()).url, { rules: [{ match: {}, ...rule }] });
  const body = content(3 * MiB);
  origin.serves(body);
  await writer.client.get('/', user && { authorization: 'ann' });
  await writer.admin.stats();
  expect(await reader.client.get('/', user && { authorization: user })).toHaveBody(body);
  expect(origin.bytesSent).toBe(body.length);
});

test('a body over the limit stays on its node', async () => {
  const redis = await startRedis();
  const { writer, reader, origin } = await pair(redis.url, { limits: { redisObjectSize: '512KiB' } });
  origin.serves(content(MiB));
  for (const { client } of [writer, reader]) expect(await client.get('/')).toHaveBody(content(MiB));
  expect([origin.requests.length, await redis.cli('keys', '*:chunk:*')]).toEqual([2, '']);
});

test('a node that was stopped or cut off catches up, and so do the others with its own purges', async () => {
  const redis = await startRedis();
  let isCut = false;
  const cable = await listening(
    net.createServer((socket) =>
      isCut ? socket.destroy() : socket.pipe(net.connect(redis.port, '127.0.0.1').on('error', () => {})).pipe(socket),
    ),
  );
  const writer = await scene({ cache: { redis: redis.url } });
  const reader = await scene({ cache: { redis: redis.urlAt(cable.port) } }, writer);
  const { origin } = writer;
  origin.replies(FRESH, 'old');
  for (const path of ['/stopped', '/cut', '/own', '/stays'])
    for (const { client } of [writer, reader]) await client.get(path);
  origin.replies(FRESH, 'new');

  await reader.proxy.restart({}, () => writer.admin.purge({ url: `${origin.url}/stopped` }));
  expect(await reader.client.get('/stopped')).toHaveBody('new');
  isCut = true;
  for (const socket of cable.sockets) socket.destroy();
  await eventually(async () => expect(await health(reader)).toBe('degraded'));
  await writer.admin.purge({ prefix: `${origin.url}/cut` });
  await reader.admin.purge({ url: `${origin.url}/own` });
  isCut = false;
  await eventually(async () => expect(await health(reader)).toBe('ok'));
  expect([(await reader.client.get('/cut')).text, (await reader.client.get('/stays')).text]).toEqual(['new', 'old']);
  await eventually(async () => expect(await writer.client.get('/own')).toHaveBody('new'));
});

test('when Redis has lost the log of purges, what a node holds is validated before its next use', async () => {
  const redis = await startRedis();
  const { reader, origin } = await pair(redis.url);
  origin.serves(Buffer.from('one'));
  await reader.client.get('/');
  reader.clock.advance(1000);
  await redis.cli('flushall');
  await eventually(async () => expect((await reader.client.get('/')).cacheStatus).toContain('fwd-status=304'));
  expect((await reader.client.get('/')).cacheStatus).toContain('hit');
});

test.each([
  ['down', (redis) => redis.kill(), (redis) => redis.start()],
  ['frozen', ({ server }) => server.child.kill('SIGSTOP'), ({ server }) => server.child.kill('SIGCONT')],
  [
    'full',
    (redis) => redis.cli('config', 'set', 'maxmemory', '1'),
    (redis) => redis.cli('config', 'set', 'maxmemory', '0'),
  ],
])('with Redis %s, nodes keep serving, say so, and recover by themselves', async (state, harm, mend) => {
  const redis = await startRedis();
  const { writer, reader, origin } = await pair(redis.url, state === 'frozen' ? { timeouts: { redis: '1s' } } : {});
  origin.replies(FRESH, 'one');
  await writer.client.get('/before');
  await harm(redis);
  for (const path of ['/during', '/before']) expect(await writer.client.get(path)).toHaveBody('one');
  await eventually(async () => expect(await health(writer)).toBe('degraded'));
  expect((await writer.admin.call('GET', '/metrics')).text).toContain('ngcache_redis_up 0');
  if (state === 'full') {
    await reader.admin.purge({ all: true });
    await eventually(async () => expect(await writer.admin.urls()).toEqual([]));
  } else await eventually(async () => expect(await health(reader)).toBe('degraded'));
  await mend(redis);
  for (const node of [writer, reader]) await eventually(async () => expect(await health(node)).toBe('ok'));
  await writer.client.get('/after');
  await writer.admin.stats();
  expect((await reader.client.get('/after')).cacheStatus).toContain('hit');
});

test('under load, with a worker, a node and a Redis master killed, no body is wrong and the survivor fails no request', async () => {
  const [origin, masters] = [await startOrigin(), await startRedisCluster()];
  const config = { cache: { redis: masters.map(({ url }) => url), maxSize: '64MiB' }, log: { access: false } };
  const nodes = await Promise.all([
    serve(origin, config),
    serve(origin, config),
    serve(origin, { ...config, workers: 2 }),
  ]);
  const bodyOf = (number) => content([2 * KiB, 300 * KiB, MiB][number % 3], number);
  origin.handles((request, response) => file(origin, bodyOf(Number(request.url.slice(1))))(request, response));
  const faults = {
    20: async () => process.kill((await nodes[2].admin.stats()).processes[1], 'SIGKILL'),
    40: () => nodes[1].stop('SIGKILL'),
    60: () => masters[1].kill(),
    80: () => masters[1].start(),
  };
  for (let number = 0; number < 120; number++) {
    const asking = nodes.flatMap(({ client }, index) =>
      [number, number >> 1].map(async (asked) => {
        const response = await client
          .get(`/${asked}`)
          .catch((error) => (index === 0 ? Promise.reject(error) : undefined));
        if (response) expect(response).toHaveBody(bodyOf(asked));
      }),
    );
    await Promise.all([...asking, faults[number]?.()]);
  }
  await eventually(async () => expect(await health(nodes[0])).toBe('ok'), 20_000);
  expect(
    (await Promise.all([nodes[0], nodes[2]].map(({ admin }) => admin.stats()))).some(({ fleet }) => fleet.imported > 0),
  ).toBe(true);
}, 120_000);
