import { createHash } from 'node:crypto';
import { PATIENT, startBucket } from '../support/bucket';
import { eventually, gate } from '../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../support/origin';
import { serve } from '../support/process';
import { startRedis } from '../support/redis';
import { scene } from '../support/scene';

describe('a download whose node dies', () => {
  const body = content(2 * MiB);
  const blob = `/v2/app/blobs/sha256:${createHash('sha256').update(body).digest('hex')}`;

  /** The first node has put half of the body into Redis. */
  async function halfWay(path, etag) {
    const [origin, redis] = [await startOrigin(), await startRedis()];
    const config = { presets: ['oci'], cache: { redis: redis.url }, timeouts: { redis: '10s' } };
    const first = await serve(origin, config);
    const { client } = await scene(config, { origin, clock: { now: Date.now } });
    origin.serves(body, { etag, pace: (sent) => sent >= MiB && new Promise(() => {}) });
    await first.client.open(path);
    await eventually(async () => expect(await redis.cli('keys', '*:chunk:*:3')).not.toBe(''));
    const kill = async () => {
      await first.stop('SIGKILL');
      origin.serves(body, { etag });
      // In place of waiting for the lease to run out.
      await redis.cli('del', await redis.cli('keys', '*:lease:*'));
    };
    return { client, kill };
  }

  test('is finished for a follower, though it has a digest', async () => {
    const { client, kill } = await halfWay(blob, '"v1"');
    const reader = await client.open(blob);
    await reader.receive(MiB);
    await kill();
    expect(await reader.finish()).toHaveBody(body);
  });

  test.each([
    ['a digest', blob, '"v1"'],
    ['a weak validator', '/a', 'W/"v1"'],
  ])('does not cut a later request for a body with %s', async (_, path, etag) => {
    const { client, kill } = await halfWay(path, etag);
    await kill();
    expect(await client.get(path)).toHaveBody(body);
  });
});

test('a chunked response that is completed while it is being validated keeps its length in Redis', async () => {
  const config = { cache: { redis: (await startRedis()).url } };
  const writer = await scene(config);
  const reader = await scene(config, writer);
  const { origin, client, admin } = writer;
  const body = content(MiB + 100);
  const [rest, confirmation] = [gate(), gate()];
  const send = file(origin, body, { chunked: true, pace: (sent) => sent >= 128 * KiB && rest.opened });
  origin.handles(async (request, response) => {
    if (request.headers['if-none-match']) await confirmation.opened;
    return send(request, response);
  });
  const first = await client.open('/');
  const validating = client.get('/', { 'cache-control': 'no-cache' });
  await eventually(() => expect(origin.lastRequest.headers['if-none-match']).toBe('"v1"'));
  rest.open();
  expect(await first.finish()).toHaveBody(body);
  await eventually(async () => expect((await admin.stats()).fleet.published).toBe(1));
  confirmation.open();
  expect(await validating).toHaveBody(body);
  await admin.stats();
  expect(await reader.client.get('/')).toHaveBody(body);
  expect(origin.requests).toHaveLength(2);
});

test("a node that has a part of a newer version does not go back to the fleet's", async () => {
  const [bucket, redis] = await Promise.all([startBucket(), startRedis()]);
  const config = { cache: { redis: redis.url, bucket: bucket.url }, timeouts: PATIENT };
  const first = await scene(config);
  const { origin, client, admin, proxy, clock } = await scene(config, first);
  const [old, newer] = [content(3 * MiB, 'old'), content(3 * MiB, 'new')];
  origin.serves(old);
  await first.client.get('/');
  await eventually(async () => expect((await first.admin.stats()).bucket.published).toBe(1));
  clock.advance(5000);
  origin.serves(newer, { etag: '"v2"' });
  const range = 'bytes=0-99';
  expect(await client.get('/', { range, 'cache-control': 'no-cache' })).toHaveBody(newer.subarray(0, 100));
  await eventually(() => expect(proxy.instance.engine.cache.downloads.all()).toHaveLength(0));
  await admin.stats();
  expect(await client.get('/', { range })).toHaveBody(newer.subarray(0, 100));
  expect(await client.get('/', { range: 'bytes=100-199' })).toHaveBody(newer.subarray(100, 200));
});
