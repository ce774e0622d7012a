import { PATIENT, startBucket } from '../support/bucket';
import { eventually, gate } from '../support/eventually';
import { content, KiB, MiB } from '../support/origin';
import { startRedis } from '../support/redis';
import { scene } from '../support/scene';

async function fleet() {
  const [bucket, redis] = await Promise.all([startBucket(), startRedis()]);
  const timeouts = { ...PATIENT, redis: '30s', crowd: '60s' };
  const config = { cache: { redis: redis.url, bucket: bucket.url }, timeouts };
  const first = await scene(config);
  const node = (cache) => scene({ cache: { ...config.cache, ...cache }, timeouts }, first);
  const chunks = async () => (await redis.cli('keys', '*:chunk:*')).split('\n').filter(Boolean);
  return { ...first, bucket, node, chunks };
}

test('large bodies go to the bucket, and all else to Redis', async () => {
  const { origin, client, admin, bucket, node, chunks } = await fleet();
  const files = { small: [KiB, false], large: [3 * MiB, false], chunked: [2 * MiB, true] };
  const second = await node();
  for (const [name, [size, chunked]] of Object.entries(files)) {
    origin.serves(content(size), { chunked });
    await client.get(`/${name}`);
    await admin.stats();
    expect(await second.client.get(`/${name}`, { range: 'bytes=-9' })).toHaveBody(content(size).subarray(-9));
    await second.admin.stats();
    expect(await second.client.get(`/${name}`)).toHaveBody(content(size));
  }
  expect(origin.requests).toHaveLength(3);
  expect(await chunks()).toHaveLength(1);
  expect(bucket.names().map((name) => name.split('/')[0])).toEqual(['bodies', 'bodies']);

  await admin.purge({ prefix: origin.url });
  origin.serves(content(KiB, 'new'));
  expect(await (await node()).client.get('/large')).toHaveBody(content(KiB, 'new'));
});

test('a node waits for the upload of another, and one without the bucket has a miss', async () => {
  const { origin, client, bucket, node } = await fleet();
  const [second, without] = [await node(), await node({ bucket: null })];
  const upload = gate();
  bucket.intercept = () => upload.opened;
  origin.serves(content(2 * MiB));
  await client.get('/');
  await eventually(() => expect(bucket.requests).not.toEqual([]));
  const waiting = second.client.get('/');
  upload.open();
  expect((await waiting).cacheStatus).toContain('detail=bucket');
  expect(origin.requests).toHaveLength(1);
  expect(await without.client.get('/')).toHaveBody(content(2 * MiB));
  expect(origin.requests).toHaveLength(2);
});

test('what the bucket may not have goes through Redis', async () => {
  const { origin, client, admin, bucket, node } = await fleet();
  origin.serves(content(2 * MiB));
  await client.get('/', { cookie: 'a' });
  await admin.stats();
  expect(await (await node()).client.get('/', { cookie: 'a' })).toHaveBody(content(2 * MiB));
  expect([origin.requests.length, bucket.names()]).toEqual([1, []]);
});
