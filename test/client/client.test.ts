import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text as readText } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import { ConflictError, createClient, NetworkError, NotAcceptableError, StatusError } from '../../index';
import { temporaryDirectory } from '../support/cleanup';
import { eventually, gate } from '../support/eventually';
import { keepsDocuments, libraryScene } from '../support/library';
import { content, MiB, startOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

test('fetch gives a standard Response, decoded, with the control record and the decision', async () => {
  const { origin, client } = await libraryScene();
  for (const [coding, encode] of [
    ['gzip', gzipSync],
    ['br', brotliCompressSync],
  ]) {
    origin.replies(
      { ...FRESH, etag: 'W/"a"', 'content-encoding': coding, 'set-cookie': ['a=1', 'b=2'] },
      encode('{"a":1}'),
    );
    for (const result of ['miss', 'hit']) {
      const response = await client.fetch(`/${coding}#part`);
      expect(response).toBeInstanceOf(Response);
      expect(response.clone()).toMatchObject({
        ok: true,
        url: `${origin.url}/${coding}`,
        decision: { result },
        cacheControl: { maxAge: 3600, entityTag: { value: 'a', weak: true } },
      });
      expect([await response.json(), response.headers.getSetCookie()]).toEqual([{ a: 1 }, ['a=1', 'b=2']]);
    }
  }
  expect((await client.fetch('/gzip', { method: 'HEAD' })).body).toBeNull();
});

test('changing the bytes that fetch gave does not change the cache', async () => {
  const { origin, client, text } = await libraryScene();
  origin.replies(FRESH, 'one');
  for (let round = 0; round < 2; round++) for await (const chunk of (await client.fetch('/')).body) chunk.fill(0);
  expect(await text('/')).toBe('one');
});

test('every kind of body goes out with every method', async () => {
  const { origin, text } = await libraryScene();
  origin.handles(async (request, response) =>
    response.end(`${request.method} ${request.headers['content-length']} ${await readText(request).catch(String)}`),
  );
  const form = new FormData();
  form.set('file', new Blob(['inside']), 'a.txt');
  expect(await text('/', { method: 'POST', body: form })).toMatch(/^POST \d+ --[^]*filename="a.txt"[^]*inside/);
  expect(await text(new Request(origin.url, { method: 'PATCH', body: new URLSearchParams({ a: 'é' }) }))).toBe(
    'PATCH 8 a=%C3%A9',
  );
  expect(await text('/', { method: 'DELETE', body: new Blob(['stream']).stream() })).toBe('DELETE undefined stream');
  await expect(
    text('/', { method: 'PUT', body: new Blob(['long']).stream(), headers: { 'content-length': '2' } }),
  ).rejects.toThrow('Content-Length');
});

test("a signal aborts before the head and in mid-body, and frees the origin's connection", async () => {
  const { origin, client } = await libraryScene();
  origin.handles(({ url }, response) => url === '/body' && response.write('start'));
  await expect(client.fetch('/', { signal: AbortSignal.abort() })).rejects.toMatchObject({ name: 'AbortError' });
  const aborter = new AbortController();
  const [head, body] = [
    client.fetch('/head', { signal: aborter.signal }),
    await client.fetch('/body', { signal: aborter.signal }),
  ];
  const reading = body.text();
  aborter.abort(new Error('enough'));
  await Promise.all([head, reading].map((promise) => expect(promise).rejects.toThrow('enough')));
  await eventually(() => expect(origin.sockets.size).toBe(0));
});

test('the library and a running proxy share one cache', async () => {
  const { origin, client: viaProxy, proxy, admin } = await scene({}, { clock: { now: Date.now } });
  const { client } = await libraryScene({ cache: { dir: proxy.cacheDirectory } });
  origin.replies(FRESH, 'one');
  await viaProxy.get('/a');
  await admin.stats();
  expect((await client.fetch(`${origin.url}/a`)).decision.result).toBe('hit');
  await (await client.fetch(`${origin.url}/b`)).text();
  await client.close();
  expect((await viaProxy.get('/b')).cacheStatus).toContain('hit');
  await expect(client.fetch(origin.url)).rejects.toThrow('closed');
});

test.each([
  [{ reload: 'any' }, 'hit', undefined],
  [{ reload: 'skip-memory' }, 'hit', undefined],
  [{ reload: 'complete' }, 'hit', undefined],
  [{ reload: 'validate' }, 'revalidated', 'max-age=0'],
  [{ reload: 'end-to-end' }, 'revalidated', 'no-cache'],
  [{ reload: 'full' }, 'miss', 'no-cache'],
  [{ cache: 'no-store' }, 'pass', 'no-store'],
  [{ cache: 'only-if-cached' }, 'hit', undefined],
  [{ cacheControl: { minFresh: 9999 } }, 'revalidated', 'min-fresh=9999'],
])('%j gives a %s', async (init, result, sent) => {
  const { origin, client, text } = await libraryScene();
  origin.serves(Buffer.from('one'));
  await text('/');
  const response = await client.fetch('/', init);
  expect([response.decision.result, await response.text(), origin.lastRequest.headers['cache-control']]).toEqual([
    result,
    'one',
    sent,
  ]);
});

test('a partial copy is validated and completed, with progress', async () => {
  const { origin, client, text } = await libraryScene();
  const body = content(2 * MiB);
  const progress = [];
  origin.serves(body);
  await text('/', { prefer: { range: { first: 0, last: MiB - 1 } } });
  const response = await client.fetch('/', { reload: 'complete', onProgress: (step) => progress.push(step) });
  expect({ body: Buffer.from(await response.arrayBuffer()) }).toHaveBody(body);
  expect([origin.bytesSent, origin.requests[1].headers['if-none-match']]).toEqual([body.length, '"v1"']);
  expect(progress.at(-1)).toEqual({ direction: 'download', bytes: body.length, total: body.length });
});

test('preferences become fields, a mismatch is a typed error, and the stored variants can be listed', async () => {
  const { origin, client, text } = await libraryScene();
  const fields = {
    ...FRESH,
    vary: 'accept-language',
    'content-type': 'text/html; charset=utf-8',
    'content-language': 'en-GB',
  };
  origin.replies(fields, 'one');
  await text('/', {
    prefer: {
      types: ['text/*', 'image/png'],
      refusedTypes: ['text/csv'],
      refusedEncodings: ['br'],
      languages: ['de', 'en'],
      charsets: ['UTF-8'],
    },
  });
  expect(origin.lastRequest.headers).toMatchObject({
    accept: 'text/*, image/png;q=0.9, text/csv;q=0',
    'accept-encoding': 'gzip, br;q=0',
    'accept-language': 'de, en;q=0.9',
  });
  expect(await client.variants('/')).toMatchObject([
    { status: 200, complete: true, selectedBy: { 'accept-language': 'de,en;q=0.9' } },
  ]);
  for (const prefer of [
    { types: ['image/*'] },
    { refusedTypes: ['text/html'] },
    { refusedEncodings: ['identity'] },
    { languages: ['e'] },
    { charsets: ['latin1'] },
  ]) {
    await expect(client.fetch('/', { prefer })).rejects.toBeInstanceOf(NotAcceptableError);
  }
  origin.replies(406);
  await expect(client.fetch('/other', { prefer: {} })).rejects.toBeInstanceOf(NotAcceptableError);
});

test('write preconditions prevent a lost update', async () => {
  const { origin, client, text } = await libraryScene();
  keepsDocuments(origin);
  const put = (body, precondition) =>
    client.fetch('/doc', { method: 'PUT', body, precondition }).then(
      ({ status }) => status,
      (error) => error.constructor,
    );
  expect([await put('a', 'match-any'), await put('a', 'not-any'), await put('b', 'not-any')]).toEqual([
    ConflictError,
    201,
    ConflictError,
  ]);
  const { entityTag } = (await client.fetch('/doc')).cacheControl;
  expect([
    await put('b', { not: '"1"' }),
    await put('b', { match: entityTag }),
    await put('c', { match: entityTag }),
  ]).toEqual([ConflictError, 201, ConflictError]);
  expect([await put('c', { match: undefined }), await text('/doc'), await put('d', 'none')]).toEqual([
    TypeError,
    'b',
    201,
  ]);
});

test('redirects are followed as the standard says, up to the limit, and never to a file', async () => {
  const { origin, client, text } = await libraryScene();
  const other = await startOrigin();
  other.handles(async (request, response) =>
    response.end(`${request.method} ${request.headers.authorization} ${await readText(request)}`),
  );
  const targets = { '/loop': '/loop', '/file': pathToFileURL(__filename).href };
  origin.handles(({ url }, response) =>
    response.writeHead(Number(url.slice(1)) || 302, { location: targets[url] ?? other.url }).end(),
  );
  const post = { method: 'POST', body: 'data', headers: { authorization: 'secret' } };
  expect([await text('/302', post), await text('/307', post)]).toEqual(['GET undefined ', 'POST undefined data']);
  expect(await client.fetch('/301')).toMatchObject({ redirected: true, url: `${other.url}/` });
  expect((await client.fetch('/302', { redirect: 'manual' })).status).toBe(302);
  await expect(client.fetch('/file')).rejects.toThrow('not to an http:');
  await expect(client.fetch('/loop')).rejects.toThrow('limit of 10');
  expect(origin.requests.filter(({ url }) => url === '/loop')).toHaveLength(11);
});

test.each([
  ['GET', {}, 7],
  ['PUT', { 'retry-after': '0' }, 7],
  ['GET', { 'retry-after': '3600' }, 1],
  ['POST', {}, 1],
])('a %s that gets a 503 with %j is sent %i times', async (method, fields, times) => {
  const { origin, client } = await libraryScene();
  origin.replies(503, fields);
  expect([(await client.fetch('/', { method })).status, origin.requests.length]).toEqual([503, times]);
});

test("Retry-After takes the place of the client's own back-off", async () => {
  const { origin, text } = await libraryScene({ upstream: { retryDelay: '1min' } });
  origin.handles((_, response) =>
    response
      .writeHead(origin.requests.length === 1 ? 429 : 200, { 'retry-after': new Date(0).toUTCString() })
      .end('one'),
  );
  expect([await text('/'), origin.requests.length]).toEqual(['one', 2]);
});

test('a failure is a TypeError that keeps its chain of causes, and integrity is checked', async () => {
  const { origin, client, text } = await libraryScene();
  origin.replies({}, 'one');
  const integrity = (body) => ({ integrity: `sha256-${createHash('sha256').update(body).digest('base64')}` });
  expect(await text('/', integrity('one'))).toBe('one');
  await expect(text('/', integrity('two'))).rejects.toThrow('integrity');
  origin.stop();
  const error = await client.fetch('/').catch((reason) => reason);
  expect([error instanceof NetworkError, error instanceof TypeError, error.code, error.cause.cause.code]).toEqual([
    true,
    true,
    'connection_refused',
    'ECONNREFUSED',
  ]);
  expect(() => createClient({ cache: { maxsize: 1 } })).toThrow('did you mean "maxSize"');
});

test('credentials answer the challenge of their own origin and realm alone', async () => {
  const { origin, client, text } = await libraryScene(({ url }) => ({
    credentials: [
      { origin: url, realm: 'a', username: 'ann', password: 'pw' },
      { origin: url, realm: 'b', token: 'tok' },
    ],
  }));
  const other = await startOrigin();
  for (const server of [origin, other]) {
    server.handles(({ url, headers }, response) =>
      response
        .writeHead(headers.authorization ? 200 : 401, { 'www-authenticate': `Basic realm="${url[1]}"` })
        .end(headers.authorization),
    );
  }
  expect([await text('/a'), await text('/b', { method: 'PUT', body: new Blob(['x']).stream() })]).toEqual([
    'Basic YW5uOnB3',
    'Bearer tok',
  ]);
  expect([(await client.fetch('/c')).status, (await client.fetch(`${other.url}/a`)).status]).toEqual([401, 401]);
});

test("priority orders the requests that wait for an origin's connection", async () => {
  const seen = [];
  const { origin, text } = await libraryScene({
    limits: { originConnections: 1 },
    rules: [{ match: {}, bypass: true }],
    filters: [{ before: ({ url }) => void seen.push(url) }],
  });
  const first = gate();
  origin.handles((_, response) => first.opened.then(() => response.end()));
  const all = [text('/first'), ...['low', 'auto', 'high'].map((priority) => text(`/${priority}`, { priority }))];
  await eventually(() => expect([seen.length, origin.requests.length]).toEqual([4, 1]));
  first.open();
  await Promise.all(all);
  expect(origin.requests.map(({ url }) => url)).toEqual(['/first', '/high', '/auto', '/low']);
});

test('a download appears whole or leaves the old file alone', async () => {
  const { origin, client } = await libraryScene();
  const directory = temporaryDirectory();
  const path = join(directory, 'file');
  writeFileSync(path, 'old');
  origin.serves(content(MiB), { etag: null, pace: (sent) => sent > 0 && 'break' });
  await expect(client.download('/', path)).rejects.toBeInstanceOf(NetworkError);
  origin.replies(404);
  await expect(client.download('/', path)).rejects.toBeInstanceOf(StatusError);
  expect([readdirSync(directory), readFileSync(path, 'utf8')]).toEqual([['file'], 'old']);
  origin.serves(content(MiB));
  expect(await client.download('/', path)).toMatchObject({ bytes: MiB, decision: { result: 'miss' } });
  expect({ body: readFileSync(path) }).toHaveBody(content(MiB));
});

test('file: and registered schemes work in the library, and not through the proxy', async () => {
  const { client, text } = await libraryScene({
    schemes: { greet: ({ url }) => new Response(`hello ${new URL(url).pathname}`) },
  });
  const url = pathToFileURL(join(temporaryDirectory(), 'a b.json'));
  expect((await client.fetch(url)).status).toBe(404);
  await client.fetch(url, { method: 'PUT', body: '[123]' });
  expect([
    (await client.fetch(url, { method: 'HEAD' })).headers.get('content-type'),
    await text(url, { prefer: { range: { first: 1, last: 2 } } }),
  ]).toEqual(['application/json', '12']);
  expect([await text('greet:you'), await text('data:,hi')]).toEqual(['hello you', 'hi']);
  await expect(text('gopher://host.test/')).rejects.toThrow('scheme "gopher"');
  const connection = await (await scene()).proxy.raw();
  await connection.write(`GET ${url} HTTP/1.1\r\nHost: x\r\n\r\n`);
  expect(await connection.until('ngcache: ')).toMatch(/^HTTP\/1.1 400/);
});

test.each([
  [{ baseURL: 'http://a.test/' }, 'baseURL: unknown key; did you mean "baseUrl"?'],
  [{ listen: 1 }, 'listen: unknown key'],
  [{ credentials: { origin: 'http://a.test', token: 't' } }, 'credentials: expected a list'],
  [{ credentials: [{ origin: 'a.test', token: 't' }] }, 'each with an origin such as'],
])('a client with the options %j is refused', (options, message) => {
  expect(() => createClient(options)).toThrow(message);
});

test.each([
  [{ cacheControl: 'no-cache' }, 'cacheControl: expected an object'],
  [{ cacheControl: { nocache: true } }, 'cacheControl.nocache: unknown key; did you mean "noCache"?'],
  [{ method: 'PUT', precondition: 'not-anny' }, 'precondition: expected'],
])('a request with the options %j is not sent', async (init, message) => {
  const { origin, client } = await libraryScene();
  await expect(client.fetch('/', init)).rejects.toThrow(message);
  expect(origin.requests).toHaveLength(0);
});
