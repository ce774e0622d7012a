import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { eventually, gate } from '../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../support/origin';
import { ngcache, ROOT, run, serve, succeeds, writeConfig } from '../support/process';
import { FRESH } from '../support/scene';

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, index) => make(index)));

/** Each request has a connection of its own, and connections go to the workers in turn. */
async function cluster(config, options) {
  const origin = await startOrigin();
  const proxy = await serve(origin, { workers: 3, ...config }, options);
  const workers = async () => (await proxy.admin.stats()).processes.slice(1);
  return { origin, proxy, client: proxy.client, admin: proxy.admin, workers };
}

test.each([
  [2 * MiB, false],
  [2 * MiB, true],
  [10 * KiB, false],
])(
  'a crowd spread over workers costs one download of %i bytes, followed live (chunked: %s)',
  async (length, chunked) => {
    const { origin, client, admin } = await cluster();
    const body = content(length);
    const rest = gate();
    origin.serves(body, { chunked, piece: length / 2, pace: (sent) => sent > 0 && rest.opened });
    const readers = await times(12, () => client.open('/'));
    await Promise.all(readers.map((reader) => reader.receive(length / 2)));
    expect((await admin.get('/api/transfers')).transfers).toMatchObject([{ bytes: length / 2, readers: 12 }]);
    rest.open();
    for (const reader of readers) expect(await reader.finish()).toHaveBody(body);
    await times(6, async () => expect(await client.get('/')).toHaveBody(body));
    expect(await admin.stats()).toMatchObject({ requests: 18, hits: 17, originRequests: 1, store: { entries: 1 } });
  },
);

test('what may not be shared is not shared between workers either', async () => {
  const { origin, client } = await cluster();
  origin.handles(({ url, headers }, response) =>
    response
      .writeHead(200, url === '/own' ? { 'cache-control': 'private' } : { ...FRESH, 'set-cookie': 'a=1' })
      .end(headers.cookie),
  );
  await times(9, async (index) => expect(await client.get('/own', { cookie: index })).toHaveBody(String(index)));
  await client.get('/cookie');
  await times(6, async () =>
    expect((await client.with({ localAddress: '127.0.0.2' }).get('/cookie')).headers['set-cookie']).toBeUndefined(),
  );
});

test('purges, the offline switch and a reload reach every worker, and explain hears from all', async () => {
  const { origin, client, admin, proxy } = await cluster();
  const everywhere = (text) =>
    eventually(() => times(6, async () => expect((await client.get('/')).text).toContain(text)));
  origin.replies(FRESH, 'old');
  await everywhere('old');
  await everywhere('old');
  for (const [text, change] of [
    ['new', () => admin.purge({ all: true })],
    ['newer', () => client.send('PUT', '/')],
  ]) {
    origin.replies(FRESH, text);
    await change();
    await everywhere(text);
  }
  await admin.call('PUT', '/api/offline', { body: { offline: true } });
  await times(6, async () => expect((await client.get('/other')).status).toBe(504));
  expect((await admin.get('/api/explain', { url: `${origin.url}/other` })).last.reason).toBe('offline-miss');
  writeConfig(proxy.directory, { workers: 3, rules: [{ match: {}, deny: true }] });
  proxy.child.kill('SIGHUP');
  await everywhere('denied');
  expect((await client.get(`${proxy.adminUrl}/healthz`)).status).toBe(403);
  expect(await proxy.stop()).toMatchObject({ code: 0, stderr: '' });
  expect(proxy.logs().filter(({ msg }) => msg === 'request').length).toBeGreaterThan(30);
});

test('a crashed worker is replaced, and its download is taken over', async () => {
  const { origin, client, admin, workers } = await cluster({ workers: 2 });
  const body = content(6 * MiB);
  for (const victim of await workers()) {
    const before = origin.bytesSent;
    const rest = gate();
    origin.serves(body, {
      etag: `"${victim}"`,
      pace: (sent, { headers }) => !headers.range && sent >= 3 * MiB && rest.opened,
    });
    const readers = [];
    while (readers.length < 6) readers.push(await client.open(`/${victim}`));
    await Promise.all(readers.map((reader) => reader.receive(3 * MiB)));
    process.kill(victim, 'SIGKILL');
    await eventually(async () => expect((await workers()).filter((id) => id !== victim)).toHaveLength(2));
    rest.open();
    const outcomes = await Promise.all(readers.map((reader) => reader.finish().catch(() => undefined)));
    // The dead worker's own clients have lost their connections.
    expect(outcomes.filter(Boolean).length).toBeGreaterThan(0);
    for (const outcome of outcomes.filter(Boolean)) expect(outcome).toHaveBody(body);
    expect(origin.bytesSent - before).toBeLessThan(1.2 * body.length);
  }
  expect((await admin.stats()).store.entries).toBe(2);
});

test('under writes from all workers the limits are totals, and nobody meets a busy database', async () => {
  const { origin, client, admin, proxy } = await cluster({
    cache: { maxSize: '8MiB', memorySize: '3MiB' },
    log: { access: false },
  });
  origin.handles((request, response) => file(origin, content(40 * KiB, request.url))(request, response));
  await times(12, async (lane) => {
    for (let index = 0; index < 90; index++)
      expect(await client.get(`/${lane}/${index % 30}`)).toHaveBody(content(40 * KiB, `/${lane}/${index % 30}`));
  });
  const { store } = await admin.stats();
  expect(store.bytes).toBeLessThan(8 * MiB);
  expect(store.memoryBytes).toBeLessThanOrEqual(3 * MiB);
  expect([store.failure, proxy.logs().filter(({ level }) => level >= 40)]).toEqual([null, []]);
});

test('a taken port is reported once', async () => {
  const { port } = await startOrigin();
  const { code, stderr } = await ngcache(['--workers', '2', '--listen', String(port), '--admin-listen', '0']);
  expect([code, stderr.match(/already in use/g)]).toEqual([2, ['already in use']]);
});

test('a connection that is on its way to a worker when that dies does not hang', async () => {
  const origin = await startOrigin();
  origin.replies(FRESH, 'one');
  const proxy = await serve(origin, { workers: 2 });
  const [, victim] = (await proxy.admin.stats()).processes;
  process.kill(victim, 'SIGSTOP');
  // The stopped worker is given one connection, and no other until it has taken that.
  let ended = 0;
  for (let count = 0; count < 4; count++) {
    void proxy.client
      .get(`/${count}`)
      .catch(() => {})
      .then(() => ended++);
  }
  await eventually(() => expect(ended).toBe(3)).finally(() => process.kill(victim, 'SIGKILL'));
  await eventually(() => expect(ended).toBe(4));
});

test.each([
  ['cleaned', 'tmp'],
  ['long', 'long'.repeat(40)],
])('workers share downloads and return to their port with a %s temporary directory', async (_, name) => {
  const TMPDIR = join(temporaryDirectory(), name);
  mkdirSync(TMPDIR);
  const { origin, client, workers } = await cluster({ workers: 2 }, { env: { TMPDIR } });
  const body = content(2 * MiB);
  const crowd = async (path) => {
    const rest = gate();
    origin.serves(body, { pace: (sent) => sent >= MiB && rest.opened });
    const before = origin.bytesSent;
    const readers = await times(6, () => client.open(path));
    rest.open();
    for (const reader of readers) expect(await reader.finish()).toHaveBody(body);
    expect(origin.bytesSent - before).toBe(body.length);
  };
  rmSync(TMPDIR, { recursive: true });
  await crowd('/running');
  const dead = await workers();
  for (const id of dead) process.kill(id, 'SIGKILL');
  await eventually(async () => expect((await workers()).filter((id) => !dead.includes(id))).toHaveLength(2));
  await crowd('/replaced');
});

test('neither end of a socket between workers deals with one that lacks the secret', async () => {
  // A process of its own, because such a listener lasts as long as its worker.
  const script = `
    const { listenPrivately, connectPrivately } = require(${JSON.stringify(join(ROOT, 'dist/server/workers/private-socket'))});
    let accepted = 0;
    listenPrivately(() => accepted++).then(async (address) => {
      const wrong = '0'.repeat(32);
      for (const change of [{ callerSecret: wrong }, { callerSecret: 'POST /' }, { listenerSecret: wrong }, {}])
        console.log(await connectPrivately({ ...address, ...change }).then(() => 'open', () => 'refused'), accepted);
      process.exit();
    });`;
  expect(await succeeds(run(process.execPath, ['-e', script]))).toBe('refused 0\nrefused 0\nrefused 1\nopen 2\n');
});

test('/healthz answers 503 while no worker serves', async () => {
  const { proxy, workers } = await cluster({ workers: 2 });
  const health = async () => {
    const response = await fetch(`${proxy.adminUrl}/healthz`, { signal: AbortSignal.timeout(5000) });
    return [response.status, (await response.json()).status];
  };
  const ids = await workers();
  process.kill(ids[0], 'SIGSTOP');
  expect(await health().finally(() => ids.forEach((id) => process.kill(id, 'SIGKILL')))).toEqual([200, 'degraded']);
  await eventually(async () => expect(await health()).toEqual([503, 'down']));
  await eventually(async () => expect(await health()).toEqual([200, 'ok']));
});
