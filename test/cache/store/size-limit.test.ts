import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { directorySize } from '../../support/cleanup';
import { watchDiskUse } from '../../support/disk-use';
import { eventually, gate } from '../../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../../support/origin';
import { serve } from '../../support/process';
import { scene } from '../../support/scene';

const CONFIG = { cache: { maxSize: '20MiB', memorySize: 0 }, log: { access: false } };
const MOST = 1.05 * 20 * MiB;

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));
const NOISE = content(41 * MiB);
/** A path is `/LENGTH/NUMBER`. */
function bodyOf(path) {
  const [, length, number] = path.split('/').map(Number);
  return NOISE.subarray(number, number + length);
}
const servesByPath = (origin, options) =>
  origin.handles((request, response) => file(origin, bodyOf(request.url), options)(request, response));
const expectWhole = async (client, path) => expect(await client.get(path)).toHaveBody(bodyOf(path));
const completeEntries = async (admin) => (await admin.get('/api/entries')).entries.filter(({ complete }) => complete);

async function oneProcess(config = CONFIG) {
  const { origin, client, proxy, admin, logs } = await scene(config);
  return { origin, client, proxy, admin, logs, peak: watchDiskUse(proxy.cacheDirectory) };
}

async function fourWorkers(config = CONFIG) {
  const origin = await startOrigin();
  const proxy = await serve(origin, { ...config, workers: 4 });
  const pids = (await proxy.admin.stats()).processes.map(({ pid }) => pid);
  return { origin, client: proxy.client, proxy, admin: proxy.admin, peak: watchDiskUse(proxy.cacheDirectory, pids) };
}

test('downloads that are announced and cancelled evict nothing', async () => {
  const { origin, client, admin } = await scene({ cache: { maxSize: '40MiB' } });
  servesByPath(origin, { pace: (sent) => sent >= MiB && new Promise(() => {}) });
  for (let number = 0; number < 20; number++) await client.get(`/${MiB}/${number}`);
  const downloads = await times(2, (number) => client.open(`/${19 * MiB}/${number}`));
  for (const download of downloads) await download.receive(MiB);
  await eventually(async () => expect(await admin.urls()).toHaveLength(22));
  for (const download of downloads) download.leave();
  const { store } = await admin.stats();
  expect(store.evictions).toBe(0);
  expect(store.bytes).toBeLessThan(23 * MiB);
  expect(await completeEntries(admin)).toHaveLength(20);
});

describe.each([
  ['one process', oneProcess],
  ['four workers', fourWorkers],
])('with %s', (_, start) => {
  test.each([
    ['known', {}],
    ['unknown', { chunked: true, etag: null }],
  ])('sixteen downloads of %s length stay within the limit, and some are stored', async (_, options) => {
    const { origin, client, admin, peak } = await start();
    const all = gate();
    servesByPath(origin, { ...options, pace: (sent) => sent > 0 && all.opened });
    const paths = await times(16, (number) => `/${7 * MiB}/${number}`);
    const downloads = await Promise.all(paths.map((path) => client.open(path)));
    all.open();
    await times(16, async (index) => expect(await downloads[index].finish()).toHaveBody(bodyOf(paths[index])));
    await eventually(async () => expect(await completeEntries(admin)).not.toEqual([]));
    expect(peak()).toBeLessThanOrEqual(MOST);
    expect(origin.requests).toHaveLength(16);
  });

  test('many small bodies at once stay within the limit', async () => {
    const { origin, client, peak } = await start();
    servesByPath(origin);
    await times(16, async (lane) => {
      for (let turn = 0; turn < 8; turn++)
        await expectWhole(client, `/${(turn === 6 ? 300 : 250) * KiB}/${20 * lane + turn}`);
    });
    expect(peak()).toBeLessThanOrEqual(MOST);
  });

  test('a purged body counts until its slow reader is done', async () => {
    const config = { ...CONFIG, cache: { ...CONFIG.cache, maxObjectSize: '18MiB' } };
    const { origin, client, admin, peak } = await start(config);
    servesByPath(origin);
    const [held, other] = [`/${17 * MiB}/0`, `/${5 * MiB}/1`];
    await expectWhole(client, held);
    await admin.stats();
    const slow = await client.open(held);
    await admin.purge({ all: true });
    await times(3, (number) => expectWhole(client, `/${5 * MiB}/${number}`));
    expect(await completeEntries(admin)).toEqual([]);
    expect(await slow.finish()).toHaveBody(bodyOf(held));
    await eventually(async () => expect((await client.get(other)).cacheStatus).toContain('hit'));
    expect(peak()).toBeGreaterThan(17 * MiB);
    expect(peak()).toBeLessThanOrEqual(MOST);
  });
});

test('a download is stored beside stalled ones that announced the whole cache', async () => {
  const { origin, client, admin } = await oneProcess();
  servesByPath(origin, { pace: (sent, { url }) => url.endsWith('/0') && sent >= MiB && new Promise(() => {}) });
  for (const length of [9, 10]) await (await client.open(`/${length * MiB}/0`)).receive(MiB);
  for (const number of [1, 2, 3]) await expectWhole(client, `/${9 * MiB}/${number}`);
  await admin.stats();
  expect(await completeEntries(admin)).toMatchObject([{ url: `${origin.url}/${9 * MiB}/3` }]);
});

test('what does not fit reaches a fast and a stalled reader whole, and is said not to be stored', async () => {
  const config = { cache: { maxSize: '40MiB', maxObjectSize: '40MiB' }, timeouts: { crowd: '200ms' } };
  const { origin, client, proxy, admin, logs, peak } = await oneProcess(config);
  servesByPath(origin);
  await expectWhole(client, `/${32 * MiB}/0`);
  await admin.call('PATCH', '/api/entry', { url: `${origin.url}/${32 * MiB}/0`, body: { pinned: true } });
  const later = gate();
  servesByPath(origin, { pace: (sent) => sent > 0 && later.opened });
  const path = `/${40 * MiB}/1`;
  const [fast, stalled] = [await client.open(path), await client.open(path)];
  later.open();
  expect(await fast.finish()).toHaveBody(bodyOf(path));
  expect(await stalled.finish()).toHaveBody(bodyOf(path));
  expect(await admin.urls()).toEqual([`${origin.url}/${32 * MiB}/0`]);
  await eventually(() => expect(proxy.bodyFiles()).toHaveLength(1));
  expect(logs).toContainEqual(expect.objectContaining({ notStored: 'no-room' }));
  expect(peak()).toBeLessThanOrEqual(1.05 * 40 * MiB);
});

test('the room that a killed process held is free again', async () => {
  const origin = await startOrigin();
  servesByPath(origin, { pace: (sent, { url }) => url.endsWith('/0') && sent >= 8 * MiB && new Promise(() => {}) });
  const first = await serve(origin, CONFIG);
  await (await first.client.open(`/${9 * MiB}/0`)).receive(8 * MiB);
  await eventually(() => expect(directorySize(first.cacheDirectory)).toBeGreaterThan(8 * MiB));
  await first.stop('SIGKILL');
  const second = await serve(origin, CONFIG, { directory: first.directory });
  const peak = watchDiskUse(second.cacheDirectory, [second.child.pid]);
  await eventually(() => expect(readdirSync(join(second.cacheDirectory, 'open'))).toEqual([]));
  for (const number of [1, 2]) await expectWhole(second.client, `/${9 * MiB}/${number}`);
  await second.admin.stats();
  expect(await completeEntries(second.admin)).toHaveLength(2);
  expect(peak()).toBeLessThanOrEqual(MOST);
});
