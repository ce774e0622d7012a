import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { afterTest, temporaryDirectory } from '../../support/cleanup';
import { eventually } from '../../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../../support/origin';
import { MAIN, ROOT, run, serve, succeeds, writeConfig } from '../../support/process';

const bodyOf = (path) => content(Number(path.split('/')[1]), path);
const [SMALL, LARGE] = [`/${5 * KiB}`, `/${MiB}`];
// Root writes to anything until it gives up the capability.
const wrapper = process.getuid() === 0 ? ['setpriv', '--bounding-set=-dac_override', '--inh-caps=-all'] : [];

const pathsIn = (dir) => [dir, ...readdirSync(dir, { recursive: true }).map((name) => join(dir, name))];
const stateOf = (dir) =>
  pathsIn(dir).map((path) => [path, statSync(path).mtimeMs, statSync(path).isFile() && crc32(readFileSync(path))]);

function setWritable(dir, isWritable) {
  for (const path of pathsIn(dir)) chmodSync(path, (statSync(path).isFile() ? 0o444 : 0o555) | (isWritable && 0o200));
}

function lock(dir) {
  setWritable(dir, false);
  afterTest(() => setWritable(dir, true));
}

async function filled({ signal, fill = async () => {} } = {}) {
  const origin = await startOrigin();
  origin.handles((request, response) => {
    if (request.method === 'PUT') return response.writeHead(204).end();
    const fields = request.url.endsWith('stale') && !request.headers['if-none-match'] ? { age: '7200' } : {};
    return file(origin, bodyOf(request.url), { fields })(request, response);
  });
  const writer = await serve(origin, {});
  for (const path of [SMALL, LARGE]) await writer.client.get(path);
  await fill(writer.client);
  await writer.admin.stats();
  if (signal !== null) await writer.stop(signal);
  const dir = writer.cacheDirectory;
  const reader = (config = {}, env = {}) =>
    serve(origin, { ...config, cache: { dir, memorySize: 0, ...config.cache } }, { wrapper, env });
  return { origin, dir, writer, reader };
}

async function expectHits(proxy, paths) {
  for (const path of paths) {
    const response = await proxy.client.get(path);
    expect(response.cacheStatus).toContain('hit');
    expect(response).toHaveBody(bodyOf(path));
  }
}

test.each([
  ['after a clean stop', 'SIGTERM', [], {}],
  ['after a kill', 'SIGKILL', [], {}],
  ['with a log that has lost its index', 'SIGKILL', ['index.sqlite-shm'], {}],
  ['with such a log and an SQLite without URIs', 'SIGKILL', ['index.sqlite-shm'], { SQLITE_USE_URI: '0' }],
])('a read-only directory serves hits and is not touched, %s', async (_, signal, missing, env) => {
  const { dir, reader } = await filled({ signal });
  for (const name of missing) rmSync(join(dir, name));
  lock(dir);
  const before = stateOf(dir);
  const proxy = await reader({ log: { access: false }, cache: { maxSize: '1MiB' } }, env);
  await expectHits(proxy, [SMALL, LARGE]);
  for (const path of [`${SMALL}/new`, `${SMALL}/new`, `/${300 * KiB}`]) {
    const response = await proxy.client.get(path);
    expect(response.cacheStatus).toContain('detail=read-only');
    expect(response).toHaveBody(bodyOf(path));
  }
  expect(await proxy.admin.get('/healthz')).toEqual({ status: 'ok', problems: [] });
  expect((await proxy.stop()).code).toBe(0);
  expect(proxy.logs().filter(({ level, msg }) => level >= 40 || /read-only/.test(msg))).toMatchObject([{ level: 30 }]);
  expect(stateOf(dir)).toEqual(before);
});

test.each([0, '8MiB'])(
  'a 304 and a PUT count in the process, and a purge is refused, with memory of %s',
  async (memorySize) => {
    const [stale, partial] = [`${SMALL}/stale`, `${LARGE}/partial`];
    const { origin, dir, reader } = await filled({
      fill: (client) => Promise.all([client.get(stale), client.get(partial, { range: 'bytes=0-399999' })]),
    });
    lock(dir);
    const proxy = await reader({ cache: { memorySize } });
    expect((await proxy.client.get(stale)).cacheStatus).toContain('fwd-status=304');
    await proxy.client.send('PUT', SMALL);
    for (let round = 0; round < 2; round++) {
      await expectHits(proxy, [stale]);
      expect((await proxy.client.get(SMALL)).cacheStatus).toContain('fwd=uri-miss');
      const asked = origin.requests.length;
      expect(await proxy.client.get(partial)).toHaveBody(bodyOf(partial));
      expect(origin.requests[asked].headers.range).toMatch(/^bytes=400000-/);
      await proxy.admin.stats();
    }
    expect(await proxy.admin.call('DELETE', '/api/entries', { all: true })).toMatchObject({
      status: 409,
      json: { error: expect.stringContaining('is read-only') },
    });
    await expectHits(proxy, [LARGE]);
    expect(await proxy.admin.get('/healthz')).toMatchObject({ status: 'ok' });
  },
);

test('every worker serves from it, and forgets what a PUT invalidated', async () => {
  const { dir, reader } = await filled();
  lock(dir);
  const proxy = await reader({ workers: 2, cache: { memorySize: '8MiB' } });
  await expectHits(proxy, [SMALL, SMALL, SMALL, SMALL, LARGE, LARGE]);
  await proxy.client.send('PUT', SMALL);
  await proxy.admin.stats();
  for (let count = 0; count < 6; count++) expect((await proxy.client.get(SMALL)).cacheStatus).not.toContain('hit');
  expect(proxy.logs().filter(({ msg }) => /is read-only/.test(msg))).toHaveLength(1);
});

test('it follows a process that starts to write there', async () => {
  const { origin, dir, reader } = await filled();
  lock(dir);
  const proxy = await reader({ cache: { memorySize: '8MiB', offline: true } });
  await expectHits(proxy, [SMALL]);
  // The owner of a file may write to it again, and the reader notices that too; root needs no such change.
  if (wrapper.length === 0) setWritable(dir, true);
  const writer = await serve(origin, { cache: { dir } });
  await writer.client.get(`${SMALL}/new`);
  await writer.admin.purge({ url: origin.url + SMALL });
  await eventually(async () => expect((await proxy.client.get(SMALL)).status).toBe(504));
  await eventually(() => expectHits(proxy, [`${SMALL}/new`, LARGE]));
  await writer.stop();
  await expectHits(proxy, [`${SMALL}/new`, LARGE]);
  expect(proxy.logs().filter(({ level, dir }) => level >= 40 && dir)).toEqual([]);
});

test('the commands read a read-only store of format 1, and those that would change it say so', async () => {
  const [cwd, fixture] = [temporaryDirectory(), join(ROOT, 'test/fixtures/stores/format-1')];
  const { entries, requests } = JSON.parse(readFileSync(join(fixture, 'expected.json'), 'utf8'));
  const { url, length, seed } = requests.find(({ url }) => url.endsWith('/large'));
  const dir = join(cwd, 'cache');
  cpSync(join(fixture, 'cache'), dir, { recursive: true });
  writeConfig(cwd);
  lock(dir);
  const before = stateOf(dir);
  const command = (...args) => {
    const [program, ...rest] = [...wrapper, process.execPath, MAIN, ...args];
    return run(program, rest, { cwd });
  };
  const fetching = `const { hostname, port } = new URL(process.env.http_proxy);
    require('http').get({ hostname, port, path: '${url}', headers: { host: new URL('${url}').host } }, async (response) =>
      console.log(require('zlib').crc32(Buffer.concat(await response.toArray()))))`;
  const [listed, , , fetched] = await Promise.all(
    [
      ['ls'],
      ['explain', url],
      ['export', 'out.warc'],
      ['run', '--offline', '--', process.execPath, '-e', fetching],
    ].map((args) => succeeds(command(...args))),
  );
  for (const entry of entries) expect(listed).toContain(entry.url);
  expect(Number(fetched)).toBe(crc32(content(length, seed)));
  for (const args of [
    ['purge', '--all'],
    ['import', 'out.warc'],
  ])
    expect(await command(...args)).toMatchObject({ code: 1, stderr: expect.stringContaining('is read-only') });
  expect(stateOf(dir)).toEqual(before);
});
