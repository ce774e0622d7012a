import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Connection } from '../../../cache/store/sqlite/connection';
import { directorySize } from '../../support/cleanup';
import { eventually, gate } from '../../support/eventually';
import { content, file, KiB, MiB } from '../../support/origin';
import { FRESH, scene } from '../../support/scene';

const servesByPath = (origin, length) =>
  origin.handles((request, response) => file(origin, content(length, request.url))(request, response));

function flipByte(path, offset) {
  const bytes = readFileSync(path);
  bytes[offset] ^= 1;
  writeFileSync(path, bytes);
}

test.each([0, 1, 256 * KiB - 1, 256 * KiB, 256 * KiB + 1, 20 * MiB])(
  'a body of %i bytes outlives a restart',
  async (length) => {
    const { origin, client, proxy } = await scene();
    const body = content(length);
    for (const chunked of [false, true]) {
      origin.serves(body, { chunked });
      expect(await client.get(`/${chunked}`)).toHaveBody(body);
    }
    await proxy.restart();
    origin.stop();
    for (const path of ['/false', '/true', '/true']) {
      const response = await client.get(path);
      expect(response).toHaveBody(body);
      expect([response.cacheStatus, response.headers['content-length']]).toEqual([
        'ngcache; hit; ttl=3600',
        String(length),
      ]);
    }
    expect(proxy.bodyFiles()).toHaveLength(length < 256 * KiB ? 0 : 1);
  },
);

test.each([0, '200KiB'])('with a memory tier of %s, everything is still a hit', async (memorySize) => {
  const { origin, client, admin } = await scene({ cache: { memorySize } });
  servesByPath(origin, 20 * KiB);
  for (let index = 0; index < 60; index++)
    expect(await client.get(`/${index % 30}`)).toHaveBody(content(20 * KiB, `/${index % 30}`));
  const { store } = await admin.stats();
  expect([origin.requests.length, store.entries]).toEqual([30, 30]);
  expect(store.memoryBytes).toBeLessThanOrEqual(store.memorySize);
});

test('identical large bodies are stored once, and freed with their last entry', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: 0 } });
  const body = content(MiB);
  origin.serves(body);
  await Promise.all([client.get('/a'), client.get('/b')]);
  await client.get('/c', { range: 'bytes=500000-' });
  await client.get('/c');
  await admin.stats();
  expect(proxy.bodyFiles()).toHaveLength(1);
  for (const path of ['/a', '/b', '/c']) {
    expect(await client.get(path)).toHaveBody(body);
    await admin.purge({ url: origin.url + path });
  }
  expect([origin.requests.length, proxy.bodyFiles()]).toEqual([4, []]);
});

test.each([
  ['small', 30 * KiB, 400],
  ['large', 600 * KiB, 30],
])('a scan of %s bodies stays within the limit and leaves what is in use', async (_, length, count) => {
  const { origin, client, proxy, admin } = await scene({ cache: { maxSize: '5MiB' } });
  servesByPath(origin, length);
  for (const path of ['/hot', '/hot', '/pinned']) await client.get(path);
  for (let index = 0; index < count; index++) {
    await client.get(`/scan/${index}`);
    if (index % Math.ceil(count / 15) > 0) continue;
    expect((await client.get('/hot')).cacheStatus).toContain('hit');
    await admin.stats();
    expect(directorySize(proxy.cacheDirectory)).toBeLessThan(5.5 * MiB);
  }
  const { store } = await admin.stats();
  expect(store.evictions).toBeGreaterThan(count / 3);
  expect(store.bytes).toBeGreaterThan(4 * MiB);
  expect(store.entries).toBe((await admin.urls()).length);
});

test('a smaller limit takes effect at the next start', async () => {
  const { origin, client, proxy, admin } = await scene();
  servesByPath(origin, 100 * KiB);
  for (let index = 0; index < 80; index++) await client.get(`/${index}`);
  await proxy.restart({ cache: { maxSize: '2MiB' } });
  await admin.stats();
  expect(directorySize(proxy.cacheDirectory)).toBeLessThan(2.2 * MiB);
});

test('a body that is being read is not cut by its removal', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: '1MiB' } });
  const body = content(40 * MiB);
  origin.serves(body);
  await client.get('/');
  origin.stop();
  const reader = await client.open('/');
  await admin.purge({ all: true });
  expect(proxy.bodyFiles()).toEqual([]);
  expect(await reader.finish()).toHaveBody(body);
});

test.each([false, true])('an object over maxObjectSize streams through unstored (chunked: %s)', async (chunked) => {
  const { origin, client, proxy, admin, logs } = await scene({ cache: { maxObjectSize: '1MiB' } });
  const body = content(24 * MiB);
  origin.serves(body, { chunked });
  for (const response of await Promise.all([client.get('/'), client.get('/')])) expect(response).toHaveBody(body);
  expect([await admin.urls(), proxy.bodyFiles()]).toEqual([[], []]);
  await eventually(() => expect(logs).toContainEqual(expect.objectContaining({ notStored: 'too-large' })));
});

describe.each([
  ['read whole', '256MiB'],
  ['streamed', 0],
])('a body file that is %s', (_, memorySize) => {
  test.each([
    ['changed at its start', (path) => flipByte(path, 0)],
    ['changed in the middle', (path) => flipByte(path, MiB + 5)],
    ['cut short', (path) => truncateSync(path, MiB)],
    ['deleted', (path) => rmSync(path)],
    ['without its checksums', (path) => truncateSync(`${path}.sums`, 20)],
  ])('and %s is fetched again', async (_, damage) => {
    const { origin, client, proxy, admin } = await scene({ cache: { memorySize } });
    const body = content(2 * MiB);
    origin.serves(body);
    await client.get('/');
    await client.get('/twin');
    await admin.stats();
    damage(proxy.bodyFiles()[0]);
    for (const path of ['/', '/', '/twin', '/twin']) expect(await client.get(path)).toHaveBody(body);
    await admin.stats();
    origin.stop();
    for (const path of ['/', '/twin']) expect(await client.get(path)).toHaveBody(body);
  });
});

test('damage in mid-stream that cannot be made up for breaks the connection', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: 0 } });
  const body = content(2 * MiB);
  origin.serves(body, { etag: null });
  await client.get('/');
  await admin.stats();
  flipByte(proxy.bodyFiles()[0], MiB + 5);
  expect(await client.get('/').catch((error) => error)).toHaveBody(body.subarray(0, MiB));
  expect(await client.get('/')).toHaveBody(body);
});

test('a small body that has changed in the database is fetched again', async () => {
  const { origin, client, proxy } = await scene();
  origin.replies(FRESH, 'right');
  await client.get('/');
  await proxy.restart({}, async () => {
    const sql = new Connection(join(proxy.cacheDirectory, 'index.sqlite'));
    await sql.all('UPDATE blobs SET bytes = ?', [Buffer.from('wrong')]);
    await sql.close();
  });
  expect(await client.get('/')).toMatchObject({
    text: 'right',
    cacheStatus: expect.stringContaining('detail=damaged'),
  });
});

test('orphaned body files are removed, and files that are not ours stay', async () => {
  const { proxy } = await scene();
  const bodies = join(proxy.cacheDirectory, 'bodies');
  await proxy.restart({}, () =>
    ['000000001-0123456789ab-1', '000000001-0123456789ab-2.sums', 'notes.txt'].forEach((name) =>
      writeFileSync(join(bodies, name), 'x'),
    ),
  );
  await eventually(() => expect(readdirSync(bodies)).toEqual(['notes.txt']));
});

describe('two proxies on one cache directory', () => {
  const pair = async () => {
    const one = await scene();
    return [one, await scene({ cache: { dir: one.proxy.cacheDirectory } }, { origin: one.origin, clock: one.clock })];
  };

  test("serve each other's entries, and see each other's purges and invalidations", async () => {
    const [one, two] = await pair();
    one.origin.replies(FRESH, 'old');
    for (const path of ['/a', '/b']) await one.client.get(path);
    await one.admin.stats();
    for (const path of ['/a', '/b']) expect((await two.client.get(path)).cacheStatus).toContain('hit');
    one.origin.replies(FRESH, 'new');
    await one.admin.purge({ prefix: `${one.origin.url}/a` });
    await one.client.send('PUT', '/b');
    for (const path of ['/a', '/b']) await eventually(async () => expect(await two.client.get(path)).toHaveBody('new'));
  });

  test.each([1000, 2 * MiB])("do not store a download of %i bytes that the other's purge overtook", async (length) => {
    const [one, two] = await pair();
    const rest = gate();
    one.origin.serves(content(length), { piece: length / 2, pace: (sent) => sent > 0 && rest.opened });
    const download = await one.client.open('/');
    await download.receive(length / 2);
    await two.admin.purge({ all: true });
    rest.open();
    expect(await download.finish()).toHaveBody(content(length));
    expect([await one.admin.urls(), one.proxy.bodyFiles()]).toEqual([[], []]);
  });
});

test('a variant that is yet to be written does not hide those on disk', async () => {
  const { origin, client, proxy } = await scene();
  origin.serves(content(100), { fields: { vary: 'accept-language' } });
  const { store } = proxy.instance.engine.cache;
  await client.get('/page', { 'accept-language': 'en' });
  await client.get('/other', { 'accept-language': 'de' });
  await store.flush();
  store.add(`${origin.url}/page`, (await store.load(`${origin.url}/other`)).variants[0]);
  expect((await client.get('/page', { 'accept-language': 'en' })).cacheStatus).toContain('hit');
});
