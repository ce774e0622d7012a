import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { exportCache } from '../../cli/commands/export';
import { importCache } from '../../cli/commands/import';
import { FRESH, scene } from '../support/scene';

const RECORDING = { cache: { record: true }, presets: ['arch', 'conda'] };
const OFFLINE = { ...RECORDING, cache: { offline: true } };

/** Runs the commands on a scene's cache while its proxy is down. */
function sourcesOf({ directory }) {
  const file = join(directory, 'proxy.config.json');
  writeFileSync(file, JSON.stringify({ admin: { listen: null }, cache: { dir: 'cache' }, https: { caDir: 'ca' } }));
  return { file, flags: [] };
}

/** Another machine, with the archive of this one's cache imported. `change` may rewrite the archive. */
async function carried({ proxy, origin, clock }, config, change = (text) => text) {
  const path = join(proxy.directory, 'all.warc');
  const other = await scene(config, { origin, clock });
  const output = jest.spyOn(process.stdout, 'write').mockReturnValue(true);
  await proxy.restart({}, () => exportCache(sourcesOf(proxy), path, {}));
  const archive = readFileSync(path, 'latin1');
  writeFileSync(path, change(archive), 'latin1');
  await other.proxy.restart({}, () => importCache(sourcesOf(other.proxy), path, {}));
  output.mockRestore();
  return { ...other, archive };
}

// The commands go by the real time.
const outside = () => scene(RECORDING, { clock: { now: Date.now } });

test('what an index has marked stale replays, and is still stale online', async () => {
  const first = await outside();
  first.origin.replies({ ...FRESH, etag: '"1"' }, 'one');
  const paths = ['a-1-1-x86_64.pkg.tar.zst', 'core.db', 'core.files'].map((name) => `/core/os/x86_64/${name}`);
  for (const path of paths) await first.client.get(path);
  const { client, proxy, origin } = await carried(first, OFFLINE);
  for (const path of paths) expect(await client.get(path)).toHaveBody('one');
  await proxy.restart(RECORDING);
  origin.replies({ ...FRESH, etag: '"2"' }, 'two');
  expect(await client.get(paths[0])).toHaveBody('two');
});

test('a 404 or redirect that came with a cookie replays without it, and gains no lifetime', async () => {
  const first = await outside();
  const fields = { 'set-cookie': 'cdn=hunter2', location: '/there', 'last-modified': new Date(0).toUTCString() };
  for (const status of [200, 301, 302, 404]) {
    first.origin.replies(status, fields, status === 200 ? 'form for hunter2' : '');
    await first.client.get(`/${status}`);
  }
  const { client, proxy, origin, archive } = await carried(first, OFFLINE);
  expect(archive).not.toContain('hunter2');
  for (const status of [301, 302, 404]) expect((await client.get(`/${status}`)).status).toBe(status);
  await proxy.restart(RECORDING);
  origin.replies({}, 'now here');
  expect(await client.get('/301')).toHaveBody('now here');
});

test('what was recorded for offline use is not used online after an import', async () => {
  const first = await outside();
  first.origin.replies({}, 'one');
  await first.client.get('/');
  const { client, proxy, origin } = await carried(first, RECORDING);
  origin.stop();
  expect((await client.get('/', { 'cache-control': 'max-stale' })).status).toBe(502);
  await proxy.restart(OFFLINE);
  expect(await client.get('/')).toHaveBody('one');
});

test("a signed Location and conda's token stay out of an archive", async () => {
  const first = await outside();
  first.origin.replies(302, { location: '/file?X-Amz-Signature=hunter2' }, '');
  await first.client.get('/latest');
  first.origin.replies(FRESH, 'index');
  for (const path of ['/t/an-hunter2/team/noarch/repodata.json', '/t/a-topic/12']) await first.client.get(path);
  const { archive } = await carried(first, OFFLINE);
  expect(archive.match(/.*(?:hunter2|URI.*a-topic).*/g)).toEqual(Array(2).fill(expect.stringContaining('a-topic')));
});

test("the answer to a PUT in another program's archive does not answer a GET", async () => {
  const first = await outside();
  first.origin.replies({}, 'Welcome, Ann');
  await first.client.get('/login');
  const { client } = await carried(first, OFFLINE, (text) => text.replace('GET /login', 'PUT /login'));
  expect((await client.get('/login')).status).toBe(504);
});
