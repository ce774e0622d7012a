import { Checkpointer } from '../../../cache/store/sqlite/checkpointer';
import { Connection } from '../../../cache/store/sqlite/connection';
import { afterTest } from '../../support/cleanup';
import { eventually } from '../../support/eventually';
import { content, MiB } from '../../support/origin';
import { FRESH, scene } from '../../support/scene';

const unchanged = (entry) => entry;
const storeOf = (proxy) => proxy.instance.engine.cache.store;

/** Has every transaction fail as on a full disk, until the result is called. */
function failCommits() {
  const { all } = Connection.prototype;
  let isWriting = false;
  const spy = jest.spyOn(Connection.prototype, 'all').mockImplementation(function (text, parameters) {
    if (text.startsWith('BEGIN')) isWriting = text === 'BEGIN IMMEDIATE';
    if (isWriting && text === 'COMMIT') throw Object.assign(new Error('the disk is full'), { code: 'SQLITE_FULL' });
    return all.call(this, text, parameters);
  });
  afterTest(() => spy.mockRestore());
  return () => spy.mockRestore();
}

async function withOldResponse(config) {
  const all = await scene(config);
  all.origin.replies(FRESH, 'old');
  await all.client.get('/a');
  await storeOf(all.proxy).flush();
  all.origin.replies(FRESH, 'new');
  return { ...all, store: storeOf(all.proxy), key: `${all.origin.url}/a` };
}

describe('a commit that fails', () => {
  test('keeps an invalidation, however many edits follow it', async () => {
    const { client, store, key } = await withOldResponse();
    const mend = failCommits();
    store.invalidate(key);
    for (let count = 0; count < 20; count++) store.edit(key, unchanged);
    await expect(store.write()).rejects.toThrow('full');
    mend();
    await store.write();
    expect(await client.get('/a')).toHaveBody('new');
  });

  test('hides what it invalidates while the log is being emptied', async () => {
    const { store, key } = await withOldResponse();
    const seen = [];
    const spy = jest
      .spyOn(Checkpointer.prototype, 'run')
      .mockImplementation(async () => void seen.push(await store.load(key)));
    afterTest(() => spy.mockRestore());
    failCommits();
    store.invalidate(key);
    await expect(store.write()).rejects.toThrow('full');
    expect(seen).toEqual([undefined]);
  });

  test('leaves no body file behind', async () => {
    const { origin, client, proxy } = await scene();
    origin.replies(FRESH, content(MiB));
    failCommits();
    await client.get('/a');
    await proxy.instance.engine.cache.settle().catch(() => {});
    await eventually(() => expect(proxy.bodyFiles()).toEqual([]), 3000);
  });
});

describe('with more queued than one transaction takes', () => {
  test('a purge does not wait for the edits that come after it', async () => {
    const { store, key } = await withOldResponse({ cache: { maxSize: '1MiB' } });
    let count = 0;
    const flood = () => {
      for (let left = 20; left > 0; left--) store.edit(`${key}/${count++}`, unchanged);
    };
    flood();
    const { commit } = Object.getPrototypeOf(store.disk.tier);
    let commits = 0;
    store.disk.tier.commit = function (...parts) {
      if (++commits < 100) flood();
      return commit.apply(this, parts);
    };
    expect(await store.purge({ url: key }, false)).toBe(1);
    expect(commits).toBeLessThan(100);
  });

  test('another process cannot store what was requested before an invalidation that is written', async () => {
    const { origin, clock, proxy, store, key } = await withOldResponse({ cache: { maxSize: '1MiB' } });
    const other = storeOf((await scene({ cache: { dir: proxy.cacheDirectory } }, { origin, clock })).proxy);
    const [old] = (await other.load(key)).variants;
    store.invalidate(key);
    for (let count = 0; count < 50; count++) store.edit(`${key}/${count}`, unchanged);
    // Between the first transaction and the second.
    jest.spyOn(store.maintenance, 'keepWithinLimit').mockImplementationOnce(() => {
      other.add(key, old);
      return other.write();
    });
    await store.write();
    expect(await store.load(key)).toBeUndefined();
  });
});
