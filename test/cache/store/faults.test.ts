import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { temporaryDirectory } from '../../support/cleanup';
import { rawConnection } from '../../support/client';
import { eventually } from '../../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../../support/origin';
import { ngcache, serve, writeConfig } from '../../support/process';
import { bodyFilesIn } from '../../support/scene';

const bodyOf = (path) => content(Number(path.split('/')[1]), path);
const [SMALL, LARGE] = [`/${50 * KiB}`, `/${2 * MiB}`];
const limited = (limit) => ({ wrapper: ['sh', '-c', `ulimit ${limit}; exec "$@"`, 'sh'] });

async function faulty(config, options) {
  const origin = await startOrigin();
  origin.handles((request, response) => file(origin, bodyOf(request.url))(request, response));
  return { origin, proxy: await serve(origin, config, options) };
}

async function expectRightBytes(proxy, paths) {
  for (const path of [...paths, ...paths]) expect(await proxy.client.get(path)).toHaveBody(bodyOf(path));
}

const becomesHit = (proxy, path) =>
  eventually(async () => expect((await proxy.client.get(path)).cacheStatus).toContain('hit'));
const said = (proxy, text) =>
  eventually(() => expect(proxy.logs().map(({ msg }) => msg)).toContainEqual(expect.stringContaining(text)));

// A limit on file size makes writes fail as on a full disk, and needs no privileges. system/full-disk fills a real one.
test.each([
  ['a body file', [LARGE]],
  ['the database', Array.from({ length: 40 }, (_, index) => `${SMALL}/${index}`)],
])('when the disk takes no more of %s, traffic flows and health says so', async (_, paths) => {
  const { proxy } = await faulty({ log: { access: false } }, limited('-f 1000'));
  await expectRightBytes(proxy, paths);
  await said(proxy, 'The store is failing');
  expect(await proxy.admin.get('/healthz')).toMatchObject({ status: 'degraded' });
  await expectRightBytes(proxy, paths);
  expect((await proxy.stop()).code).toBe(0);
});

test('a directory that cannot be written is bypassed, and used as soon as it can be', async () => {
  const directory = temporaryDirectory();
  writeFileSync(join(directory, 'blocked'), '');
  const { proxy } = await faulty({ cache: { dir: 'blocked/cache' } }, { directory });
  await expectRightBytes(proxy, [SMALL, LARGE]);
  expect((await proxy.client.get(SMALL)).cacheStatus).toContain('detail=store-failing');
  expect((await proxy.admin.call('GET', '/api/entries')).status).toBe(503);
  rmSync(join(directory, 'blocked'));
  await becomesHit(proxy, SMALL);
  expect(await proxy.admin.get('/healthz')).toEqual({ status: 'ok', problems: [] });
});

test.each([
  [
    'its body files are changed',
    (cache) => bodyFilesIn(cache).forEach((path) => writeFileSync(path, content(2 * MiB, 'other'))),
  ],
  ['its body files are deleted', (cache) => rmSync(join(cache, 'bodies'), { recursive: true })],
  ['the whole cache is deleted', (cache) => rmSync(cache, { recursive: true })],
])('when %s underneath it, the proxy fetches again and caches again', async (_, harm) => {
  const { proxy } = await faulty({ cache: { memorySize: 0 } });
  await expectRightBytes(proxy, [SMALL, LARGE]);
  await proxy.admin.stats();
  harm(proxy.cacheDirectory);
  await expectRightBytes(proxy, [SMALL, LARGE]);
  await eventually(() => expect(readdirSync(proxy.cacheDirectory)).toContain('index.sqlite'));
  await becomesHit(proxy, LARGE);
});

test.each([
  ['its header', (bytes) => bytes.fill('x')],
  ['its tables', (bytes) => bytes.fill('x', 2 * 4096)],
])('a database with %s ruined is set aside, and the proxy starts empty and says so', async (_, ruin) => {
  const { origin, proxy: first } = await faulty();
  await expectRightBytes(first, [SMALL, LARGE]);
  await first.stop();
  const path = join(first.cacheDirectory, 'index.sqlite');
  const ruined = ruin(readFileSync(path));
  writeFileSync(path, ruined);
  const proxy = await serve(origin, {}, { directory: first.directory });
  await expectRightBytes(proxy, [SMALL, LARGE]);
  await said(proxy, 'The database is ruined');
  expect({ body: readFileSync(proxy.logs().find(({ movedTo }) => movedTo).movedTo) }).toHaveBody(ruined);
  await becomesHit(proxy, SMALL);
});

test('a store from a newer version is refused and left untouched', async () => {
  const cwd = temporaryDirectory();
  const files = { format: '99\n', 'index.sqlite': 'whatever it holds' };
  writeConfig(cwd);
  mkdirSync(join(cwd, 'cache'));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, 'cache', name), text);
  for (const command of [['serve'], ['purge', '--all']]) {
    expect(await ngcache(command, { cwd })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('has format 99, from a newer ngcache'),
    });
  }
  expect(
    Object.fromEntries(
      readdirSync(join(cwd, 'cache')).map((name) => [name, readFileSync(join(cwd, 'cache', name), 'utf8')]),
    ),
  ).toEqual(files);
});

test('out of file descriptors, open connections are still answered, nothing is lost, and the proxy recovers', async () => {
  const { origin, proxy } = await faulty({ cache: { memorySize: '1MiB' } }, limited('-n 100'));
  await expectRightBytes(proxy, [SMALL, LARGE]);
  await proxy.admin.stats();
  const operator = await rawConnection(proxy.adminUrl);
  const connections = [];
  while (connections.length < 120) connections.push(await rawConnection(proxy.url));
  await connections.at(-1).closed;
  await operator.write('GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await eventually(() => expect(operator.text).toMatch(/^HTTP\/1.1 200/));
  for (const [index, path] of [SMALL, LARGE].entries()) {
    await connections[index].write(`GET ${origin.url}${path} HTTP/1.1\r\nHost: x\r\n\r\n`);
    await eventually(() => expect(connections[index].text.endsWith(bodyOf(path).toString('latin1'))).toBe(true));
  }
  for (const { socket } of connections) socket.destroy();
  await becomesHit(proxy, LARGE);
  expect((await proxy.stop()).code).toBe(0);
});

test('a clock that jumps either way costs a validation and no more', async () => {
  const directory = temporaryDirectory();
  const jumping =
    "const now = Date.now; let shift = 0; Date.now = () => now() + shift; process.on('SIGUSR2', () => console.error((shift = shift ? 0 : 864e7)));";
  writeFileSync(join(directory, 'clock.cjs'), jumping);
  const { origin, proxy } = await faulty({}, { directory, env: { NODE_OPTIONS: '--require ./clock.cjs' } });
  await expectRightBytes(proxy, [SMALL]);
  for (const shown of ['8640000000\n', '8640000000\n0\n']) {
    proxy.child.kill('SIGUSR2');
    await eventually(() => expect(proxy.stderr).toBe(shown));
    expect((await proxy.client.get(SMALL)).cacheStatus).toContain('fwd=stale; fwd-status=304');
    await expectRightBytes(proxy, [SMALL]);
  }
  await becomesHit(proxy, SMALL);
  expect(origin.bytesSent).toBe(50 * KiB);
});

test('origins that hang, reset or trickle hold up nobody else', async () => {
  const { origin, proxy } = await faulty({ timeouts: { origin: '1s' } });
  const manners = {
    hang: { pace: (sent, { headers }) => sent > 0 && !headers.range && new Promise(() => {}) },
    reset: { pace: (sent, { socket, headers }) => sent > 0 && !headers.range && socket.resetAndDestroy() },
    trickle: { piece: 1, pace: turn },
  };
  origin.handles(
    (request, response) =>
      request.url === '/silent' ||
      file(origin, bodyOf(request.url), manners[request.url.split('/')[2]])(request, response),
  );
  const paths = [`${LARGE}/hang`, `${LARGE}/reset`, '/3000/trickle', LARGE];
  const [silent, ...responses] = await Promise.all(['/silent', ...paths].map((path) => proxy.client.get(path)));
  expect(silent.status).toBe(504);
  responses.forEach((response, index) => expect(response).toHaveBody(bodyOf(paths[index])));
});

test('a directory under /proc is an error', async () => {
  const cwd = temporaryDirectory();
  writeConfig(cwd, { cache: { dir: '/proc/ngcache/cache' } });
  expect(await ngcache(['ls'], { cwd })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('The cache in /proc/ngcache/cache cannot be opened'),
  });
});
