import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../../support/cleanup';
import { content } from '../../support/origin';
import { scene } from '../../support/scene';

const STORES = join(__dirname, '../../fixtures/stores');

// Each directory was written by a release, and every later one has to open it whole. Never change or remove one.
test.each(readdirSync(STORES))('the store in %s opens whole', async (name) => {
  const { time, entries, requests } = JSON.parse(readFileSync(join(STORES, name, 'expected.json'), 'utf8'));
  const dir = temporaryDirectory();
  cpSync(join(STORES, name, 'cache'), dir, { recursive: true });
  const { client, admin, logs } = await scene({ cache: { dir, offline: true } }, { clock: { now: () => time } });
  expect((await admin.get('/api/entries')).entries).toMatchObject(entries);
  for (const { url, asked, status, seed, start = 0, length, headers = {} } of requests) {
    const response = await client.get(url, asked);
    expect(response).toMatchObject({ status, headers });
    if (length !== undefined) expect(response).toHaveBody(content(start + length, seed).subarray(start));
  }
  expect(logs.filter(({ level }) => level >= 40)).toEqual([]);
});
