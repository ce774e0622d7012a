import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { z } from 'zod';
import { opened } from '../support/client';
import { eventually, gate } from '../support/eventually';
import { content, KiB, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

async function filled(paths, config) {
  const parts = await scene(config);
  parts.origin.handles(({ url }, response) =>
    response.writeHead(200, { ...FRESH, etag: '"a"' }).end('x'.repeat(url.length)),
  );
  for (const path of paths) await parts.client.get(path);
  const listed = async (query) => (await parts.admin.urls(query)).map((url) => url.replace(parts.origin.url, ''));
  return { ...parts, paths: listed };
}

test('the counters and sizes cover every response that a client has finished receiving', async () => {
  const { admin } = await filled(['/a', '/a', '/a', '/bb']);
  expect(await admin.stats()).toMatchObject({
    requests: 4,
    hits: 2,
    misses: 2,
    hitRatio: 0.5,
    bytesServed: 9,
    bytesSaved: 4,
    originRequests: 2,
    store: { entries: 2 },
  });
});

test('entries are sorted, searched and paged', async () => {
  const { admin, paths } = await filled(['/bbb', '/a', '/CC', '/dddd', '/CC', '/CC', '/a']);
  const orders = {
    url: ['/CC', '/a', '/bbb', '/dddd'],
    recent: ['/dddd', '/CC', '/a', '/bbb'],
    size: ['/dddd', '/bbb', '/CC', '/a'],
    hits: ['/CC', '/a', '/dddd', '/bbb'],
  };
  for (const [sort, expected] of Object.entries(orders)) {
    const seen = [];
    for (let cursor = ''; cursor !== null;) {
      const page = await admin.get('/api/entries', { sort, limit: 1, cursor });
      seen.push(...page.entries.map(({ url }) => new URL(url).pathname));
      cursor = page.next;
    }
    expect(seen).toEqual(expected);
  }
  expect(await paths({ q: 'cc' })).toEqual(['/CC']);
});

test('prefixes and searches are literal text, and a host is not its own prefix', async () => {
  const { admin, paths, origin } = await filled(['/a%25b', '/a_b', '/axb', "/a'b"]);
  expect(await paths({ prefix: `${origin.url}/a_` })).toEqual(['/a_b']);
  expect([await paths({ q: '%' }), await paths({ q: "'" })]).toEqual([['/a%25b'], ["/a'b"]]);
  expect([await paths({ host: '127.0.0' }), (await paths({ host: origin.authority })).length]).toEqual([[], 4]);
  expect(await admin.purge({ prefix: `${origin.url}/a%` })).toBe(1);
  expect(await admin.purge({ host: '127.0.0.1' })).toBe(3);
});

test.each([
  ['DELETE', '/api/entries', {}, 400, 'exactly one'],
  ['DELETE', '/api/entries', { prefix: '' }, 400, 'exactly one'],
  ['DELETE', '/api/entries', { all: 'false' }, 400, 'exactly one'],
  ['DELETE', '/api/entries', { all: 'true', hots: 'a' }, 400, 'did you mean "host"'],
  ['GET', '/api/entries', { limit: '-1' }, 400, 'limit'],
  ['GET', '/api/entries', { cursor: 'nonsense' }, 400, 'cursor'],
  ['GET', '/api/entry', {}, 400, 'url'],
  ['GET', '/api/entry', { url: 'example.test' }, 400, 'not an absolute'],
  ['GET', '/api/entry', { url: 'http://example.test/' }, 404, 'not in the cache'],
  ['PUT', '/api/offline', { body: '{' }, 400, 'not valid JSON'],
  ['PUT', '/api/offline', { body: ' '.repeat(70 * KiB) }, 413, 'limits.adminBody'],
  ['POST', '/api/stats', {}, 405, 'GET'],
])('%s %s %#: a bad call says why and changes nothing', async (method, path, query, status, cause) => {
  const { admin, paths } = await filled(['/a']);
  expect(await admin.call(method, path, query)).toMatchObject({
    status,
    json: { error: expect.stringContaining(cause) },
  });
  expect(await paths()).toEqual(['/a']);
});

test('a purge is felt at once, and a soft one leads to a validation', async () => {
  const { admin, origin, client } = await filled(['/a', '/b']);
  await admin.purge({ url: `${origin.url}/a` });
  await admin.purge({ url: `${origin.url}/b`, soft: true });
  expect((await client.get('/a')).cacheStatus).toContain('uri-miss');
  origin.replies(304);
  expect((await client.get('/b')).cacheStatus).toContain('fwd=stale; fwd-status=304');
  expect((await client.get('/b')).cacheStatus).toContain('hit');
});

test.each([
  ['before its head', 1000, 0],
  ['in a small body', 1000, 500],
  ['in a large body', 2 * MiB, MiB],
])('a purge beats a download that is %s', async (_, length, at) => {
  const { admin, origin, client, proxy } = await scene();
  const rest = gate();
  const body = content(length);
  origin.handles(async (_, response) => {
    if (at > 0) response.writeHead(200, FRESH).write(body.subarray(0, at));
    await rest.opened;
    (at > 0 ? response : response.writeHead(200, FRESH)).end(body.subarray(at));
  });
  const download = client.open('/');
  await (at > 0 ? (await download).receive(at) : eventually(() => expect(origin.requests).toHaveLength(1)));
  await admin.purge({ prefix: origin.url });
  rest.open();
  expect(await (await download).finish()).toHaveBody(body);
  expect([await admin.urls(), proxy.bodyFiles()]).toEqual([[], []]);
});

test('properties change all together or not at all, outlast new versions, and a pin stops eviction', async () => {
  const { admin, origin, client, paths } = await filled(['/a'], { cache: { maxSize: '2MiB' } });
  const url = `${origin.url}/a`;
  expect((await admin.call('PATCH', '/api/entry', { url, body: { pinned: true, tags: 'x' } })).status).toBe(400);
  expect(await admin.get('/api/entry', { url })).toMatchObject({ pinned: false, tags: [], note: null });
  await admin.call('PATCH', '/api/entry', { url, body: { pinned: true, tags: ['keep'], note: 'why' } });
  origin.handles((request, response) => response.writeHead(200, FRESH).end(content(100 * KiB, request.url)));
  await client.get('/a', { 'cache-control': 'no-cache' });
  for (let index = 0; index < 100; index++) await client.get(`/scan/${index}`);
  expect(await admin.get('/api/entry', { url })).toMatchObject({
    pinned: true,
    tags: ['keep'],
    note: 'why',
    variants: [{ length: 100 * KiB }],
  });
  expect([await paths({ tag: 'keep' }), await admin.purge({ tag: 'keep' })]).toEqual([['/a'], 1]);
});

test('a body is downloaded, never rendered; cookies are hidden, and a body fetched with credentials is not given out', async () => {
  const { admin, origin, client } = await scene();
  origin.replies({ ...FRESH, 'content-type': 'text/html', 'set-cookie': 'a=hunter2', vary: 'cookie' }, '<script>');
  await client.get('/a"b.html');
  await client.get('/own', { cookie: 'hunter2' });
  const { text, headers } = await admin.call('GET', '/api/body', { url: `${origin.url}/a"b.html` });
  expect([text, headers['content-type'], headers['content-disposition']]).toEqual([
    '<script>',
    'application/octet-stream',
    'attachment; filename="a_b.html"',
  ]);
  expect(headers['content-security-policy']).toContain('sandbox');
  expect((await admin.call('GET', '/api/body', { url: `${origin.url}/own` })).status).toBe(403);
  const [{ fields, vary }] = (await admin.get('/api/entry', { url: `${origin.url}/own` })).variants;
  expect([Object.fromEntries(fields)['set-cookie'], vary]).toEqual(['[hidden]', [['cookie', '[hidden]']]]);
});

test('a transfer shows its progress, and can be paused, resumed and cancelled', async () => {
  const { admin, origin, client } = await scene();
  const body = content(32 * MiB);
  const rest = gate();
  origin.serves(body, {
    pace: (sent, { url }) => sent >= MiB && (url === '/cancelled' ? new Promise(() => {}) : rest.opened),
  });
  const [paused, cancelled] = [await client.open('/paused'), await client.open('/cancelled')];
  await Promise.all([paused.receive(MiB), cancelled.receive(MiB)]);
  const { transfers } = await admin.get('/api/transfers');
  expect(transfers).toMatchObject(Array(2).fill({ bytes: MiB, length: body.length, readers: 1, paused: false }));
  const act = (index, action) => admin.call('POST', '/api/transfers', { body: { id: transfers[index].id, action } });

  await act(1, 'cancel');
  await expect(cancelled.finish()).rejects.toThrow('cut');
  expect((await act(1, 'cancel')).status).toBe(404);
  await act(0, 'pause');
  rest.open();
  await eventually(() => expect([...origin.sockets].some((socket) => socket.writableLength > 0)).toBe(true));
  expect((await admin.get('/api/transfers')).transfers[0].bytes).toBeLessThan(2 * MiB);
  await act(0, 'resume');
  expect(await paused.finish()).toHaveBody(body);
});

test('the offline switch works both ways', async () => {
  const { admin, client } = await filled([]);
  for (const offline of [true, false]) {
    await admin.call('PUT', '/api/offline', { body: { offline } });
    expect([(await client.get('/')).status, (await admin.stats()).offline]).toEqual([offline ? 504 : 200, offline]);
  }
});

test('live events, totals and metrics tell of the same decision', async () => {
  const { admin, origin, client, proxy } = await filled(['/a', '/a']);
  const events = await opened(http.get(`${proxy.instance.adminUrl}/api/events`));
  origin.replies({ 'cache-control': 'private' }, 'x'.repeat(100));
  await client.get('/own');
  const event = JSON.parse(/data: (.*)/.exec(await events.receive(50))[1]);
  expect(event).toMatchObject({ url: `${origin.url}/own`, result: 'pass', notStored: 'private', bytes: 100 });
  expect(await admin.get('/api/totals')).toMatchObject({
    hosts: [{ host: '127.0.0.1', requests: 3, hits: 1, bytes: 104, bytesSaved: 2 }],
    reasons: [
      { reason: 'private', bytes: 100 },
      { reason: 'uri-miss', bytes: 2 },
    ],
    costs: [{ reason: 'private', example: `${origin.url}/own`, why: expect.stringContaining('one user') }],
  });
  const { text } = await admin.call('GET', '/metrics');
  expect(text).toContain('ngcache_misses_total{reason="private"} 1\n');
  expect(text).toContain('ngcache_requests_total{result="hit"} 1\n');
  expect(text.split('\n').filter((line) => !/^(# \w+ )?ngcache_|^$/.test(line) || line.includes('127.0.0.1'))).toEqual(
    [],
  );
  await once(events.response.destroy(), 'close').catch(() => {});
});

test('the PAC file names the proxy', async () => {
  const { admin, proxy } = await scene();
  const { text } = await admin.call('GET', '/proxy.pac');
  expect(runInNewContext(`${text}FindProxyForURL("http://a.test/", "a.test")`)).toBe(
    `PROXY ${new URL(proxy.url).host}; DIRECT`,
  );
});

test("the access log can be in Squid's format, in a file, with ten fields to a line", async () => {
  const { origin, client, proxy } = await filled(['/a', '/a'], { log: { format: 'squid', file: 'access.log' } });
  origin.replies({ 'content-type': 'a b\xff' });
  await client.get('/b');
  const lines = await eventually(() => {
    const read = readFileSync(join(proxy.directory, 'access.log'), 'latin1').trimEnd().split('\n');
    expect(read).toHaveLength(3);
    return read.map((line) => line.split(/ +/));
  });
  expect(lines[0]).toEqual([
    '1893456000.000',
    '0',
    '127.0.0.1',
    'TCP_MISS/200',
    '2',
    'GET',
    `${origin.url}/a`,
    '-',
    'HIER_DIRECT/127.0.0.1',
    '-',
  ]);
  expect([lines[1][3], lines[1][8], lines[2][9]]).toEqual(['TCP_HIT/200', 'HIER_NONE/-', 'a%20b%C3%BF']);
});

test('every operation in the OpenAPI description answers as described, and needs the token unless it is public', async () => {
  const { admin, origin, client, proxy } = await filled(['/a', '/b'], { admin: { token: 'sesame' } });
  origin.serves(content(MiB), { pace: (sent, { url }) => url === '/slow' && sent > 0 && new Promise(() => {}) });
  await client.open('/slow');
  const url = `${origin.url}/a`;
  const [{ id }] = (await admin.get('/api/transfers')).transfers;
  const calls = {
    'delete /api/entries': { url: `${origin.url}/b` },
    'patch /api/entry': { url, body: { note: 'n' } },
    'post /api/fetch': { body: { url } },
    'post /api/transfers': { body: { id, action: 'resume' } },
    'put /api/offline': { body: { offline: false } },
  };
  const open = [];
  const { paths } = await admin.get('/api/openapi.json');
  for (const [path, operations] of Object.entries(paths)) {
    for (const [method, { parameters, responses, security }] of Object.entries(operations)) {
      const query = calls[`${method} ${path}`] ?? (parameters.some(({ required }) => required) ? { url } : {});
      const anonymous = await admin.call(method, path, { ...query, headers: { authorization: 'Bearer wrong' } });
      expect([path, anonymous.status]).toEqual([path, security ? 200 : 401]);
      if (security) open.push(path);
      const [[type, { schema }]] = Object.entries(responses[200].content);
      const answer =
        path === '/api/events'
          ? await opened(http.get(proxy.instance.adminUrl + path, { auth: 'any:sesame' }))
          : await admin.call(method, path, query);
      expect([path, answer.status, answer.headers['content-type'].split(';')[0]]).toEqual([path, 200, type]);
      if (schema) z.fromJSONSchema(schema).parse(answer.json);
    }
  }
  expect(open.sort()).toEqual(['/ca.pem', '/healthz', '/proxy.pac']);
  expect(Object.keys(paths)).toEqual(
    expect.arrayContaining(['/', '/metrics', '/api/stats', '/api/entries', '/api/entry', '/api/explain']),
  );
});
