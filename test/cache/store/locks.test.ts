import { statSync } from 'node:fs';
import { join } from 'node:path';
import { Connection } from '../../../cache/store/sqlite/connection';
import { afterTest } from '../../support/cleanup';
import { content, KiB, MiB } from '../../support/origin';
import { FRESH, scene } from '../../support/scene';

function otherProcess({ cacheDirectory }) {
  const sql = new Connection(join(cacheDirectory, 'index.sqlite'));
  afterTest(() => sql.close());
  return sql;
}

test('SQLite has the fix for databases that several processes share', async () => {
  const [{ version }] = otherProcess((await scene()).proxy).all('SELECT sqlite_version() AS version');
  expect(version.localeCompare('3.51.3', 'en', { numeric: true })).toBeGreaterThanOrEqual(0);
});

test('while another holds the write lock, no request waits for it, and nothing is lost', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: 0 } });
  origin.replies(FRESH, 'old');
  for (const path of ['/changed', '/kept']) await client.get(path);
  await admin.stats();
  const other = otherProcess(proxy);
  await other.run((sql) => sql.all('BEGIN IMMEDIATE'));

  origin.replies(FRESH, 'new');
  await client.send('PUT', '/changed');
  expect(await client.get('/changed')).toMatchObject({ text: 'new', cacheStatus: expect.stringContaining('uri-miss') });
  expect(await client.get('/changed')).toMatchObject({ text: 'new', cacheStatus: expect.stringContaining('hit') });
  expect(await client.get('/kept')).toHaveBody('old');

  other.all('COMMIT');
  await proxy.restart({ cache: { offline: true } });
  expect(await client.get('/changed')).toHaveBody('new');
});

test('the log starts over while responses keep coming', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { maxSize: '50MiB' } });
  origin.replies(FRESH, content(100 * KiB));
  for (let number = 0; number < 100; number++) await client.get(`/${number}`);
  await admin.stats();
  expect(statSync(join(proxy.cacheDirectory, 'index.sqlite-wal')).size).toBeLessThan(2 * MiB);
  expect(await admin.urls()).toHaveLength(100);
});

test('a stop waits for the lock once, however many writes are left', async () => {
  const { origin, client, proxy } = await scene();
  origin.replies(FRESH, content(300 * KiB));
  await otherProcess(proxy).run((sql) => sql.all('BEGIN IMMEDIATE'));
  for (const path of ['/a', '/b', '/a']) await client.get(path);

  const now = performance.now.bind(performance);
  const start = now();
  const hurried = jest.spyOn(performance, 'now').mockImplementation(() => start + 1000 * (now() - start));
  afterTest(() => hurried.mockRestore());
  await proxy.instance.close(0);
  expect(proxy.bodyFiles()).toEqual([]);
}, 15_000);
