import { content, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

test('a stale response is validated with its validators, and the 304 updates its fields', async () => {
  const { origin, client, clock, proxy } = await scene();
  const modified = clock.date(-100);
  origin.replies(
    { etag: 'W/"a"', 'last-modified': modified, 'cache-control': 'max-age=10', 'x-a': '1', 'x-b': '1' },
    'one',
  );
  await client.get('/');
  clock.advance(11_000);
  origin.replies(304, { etag: '"a"', 'cache-control': 'max-age=100', 'x-a': '2', 'content-length': '99' });
  expect(await client.get('/', { 'if-none-match': '"mine"' })).toMatchObject({
    text: 'one',
    cacheStatus: 'ngcache; fwd=stale; fwd-status=304',
  });
  expect(origin.lastRequest.headers).toMatchObject({ 'if-none-match': 'W/"a"', 'if-modified-since': modified });
  await proxy.restart();
  expect(await client.get('/')).toMatchObject({
    text: 'one',
    cacheStatus: 'ngcache; hit; ttl=100',
    headers: { 'x-a': '2', 'x-b': '1' },
  });
});

test('a 304 that names another version confirms nothing', async () => {
  const { origin, client } = await scene();
  origin.replies({ etag: '"a"', 'cache-control': 'no-cache' }, 'one');
  await client.get('/');
  origin.handles(({ headers }, response) =>
    response.writeHead(headers['if-none-match'] ? 304 : 200, { etag: '"b"' }).end('two'),
  );
  expect(await client.get('/')).toHaveBody('two');
});

test.each([304, 200])('a %i that says private takes the stored response out of the cache', async (status) => {
  const { origin, client, admin } = await scene();
  origin.replies({ etag: '"a"', 'cache-control': 'no-cache' }, 'one');
  await client.get('/');
  origin.replies(status, { etag: '"a"', 'cache-control': 'private, max-age=60' }, 'one');
  expect(await client.get('/')).toHaveBody('one');
  expect(await admin.urls()).toEqual([]);
});

test('HEAD is answered from a stored GET, refreshes it, and marks it stale if it has changed', async () => {
  const { origin, client, clock } = await scene();
  origin.replies({ etag: '"a"', 'cache-control': 'max-age=10' }, 'one');
  await client.get('/');
  expect(await client.send('HEAD', '/')).toMatchObject({ text: '', headers: { 'content-length': '3', age: '0' } });
  clock.advance(11_000);
  origin.replies({ etag: '"a"', ...FRESH }, 'one');
  await client.send('HEAD', '/');
  expect((await client.get('/')).cacheStatus).toBe('ngcache; hit; ttl=3600');
  origin.replies({ etag: '"b"', ...FRESH }, 'two');
  await client.send('HEAD', '/', { 'cache-control': 'no-cache' });
  expect(await client.get('/')).toHaveBody('two');
});

const [BEFORE, MODIFIED, AFTER] = ['2019', '2020', '2021'].map((year) => new Date(year).toUTCString());

test.each([
  [{ 'if-match': '"x", "a"' }, 200],
  [{ 'if-match': '*' }, 200],
  [{ 'if-match': 'W/"a"' }, 412],
  [{ 'if-match': '"x"', 'if-none-match': '"a"' }, 412],
  [{ 'if-match': '"a"', 'if-unmodified-since': BEFORE }, 200],
  [{ 'if-unmodified-since': BEFORE }, 412],
  [{ 'if-unmodified-since': MODIFIED }, 200],
  [{ 'if-none-match': 'W/"a"' }, 304],
  [{ 'if-none-match': '*' }, 304],
  [{ 'if-none-match': '"x"', 'if-modified-since': AFTER }, 200],
  [{ 'if-modified-since': MODIFIED }, 304],
  [{ 'if-modified-since': BEFORE }, 200],
  [{ 'if-modified-since': '2021-01-01' }, 200],
  [{ 'if-none-match': '"a"', range: 'bytes=0-0' }, 304],
  [{ 'if-range': '"a"', range: 'bytes=0-0' }, 206],
  [{ 'if-range': MODIFIED, range: 'bytes=0-0' }, 206],
  [{ 'if-range': 'W/"a"', range: 'bytes=0-0' }, 200],
  [{ 'if-range': AFTER, range: 'bytes=0-0' }, 200],
  [{ 'if-range': 'nonsense', range: 'bytes=0-0' }, 200],
])('%j gives %i from a stored response', async (conditions, status) => {
  const { origin, client } = await scene();
  origin.serves(Buffer.from('one'), { etag: '"a"', fields: { 'last-modified': MODIFIED } });
  await client.get('/');
  expect((await client.get('/', conditions)).status).toBe(status);
  // A 412 is given only once the origin has confirmed the stored version.
  expect(origin.requests).toHaveLength(status === 412 ? 2 : 1);
});

test('If-Match for a newer version than the stored one gets that version', async () => {
  const { origin, client } = await scene();
  origin.serves(Buffer.from('one'), { etag: '"a"' });
  await client.get('/');
  origin.serves(Buffer.from('two'), { etag: '"b"' });
  expect(await client.get('/', { 'if-match': '"b"' })).toHaveBody('two');
});

describe.each([
  ['memory', 1000],
  ['a file', 2 * MiB],
])('ranges from %s', (_, length) => {
  const body = content(length);
  const stored = async () => {
    const parts = await scene();
    parts.origin.serves(body, { fields: { 'content-type': 'video/mp4' } });
    await parts.client.get('/');
    parts.origin.stop();
    return parts.client;
  };

  test('one range, an open one, a suffix and overlapping ones', async () => {
    const client = await stored();
    const cases = {
      '5-9': [5, 10],
      '990-': [990, length],
      '-7': [length - 7, length],
      '0-99999999999999999999': [0, length],
      '5-20,0-9': [0, 21],
    };
    for (const [range, [start, end]] of Object.entries(cases)) {
      const response = await client.get('/', { range: `bytes=${range}` });
      expect(response).toHaveBody(body.subarray(start, end));
      expect([response.status, response.headers['content-range']]).toEqual([
        206,
        `bytes ${start}-${end - 1}/${length}`,
      ]);
    }
  });

  test('several ranges come as multipart, in the order asked for', async () => {
    const { text, headers } = await (await stored()).get('/', { range: 'bytes=-3,0-1' });
    const boundary = /^multipart\/byteranges; boundary=(.+)/.exec(headers['content-type'])[1];
    const part = (start, end) =>
      `--${boundary}\r\nContent-Type: video/mp4\r\nContent-Range: bytes ${start}-${end - 1}/${length}\r\n\r\n${body.toString('latin1', start, end)}\r\n`;
    expect(text).toBe(`${part(length - 3, length)}${part(0, 2)}--${boundary}--\r\n`);
  });

  test('a range past the end gets 416, and a malformed one is ignored', async () => {
    const client = await stored();
    expect(await client.get('/', { range: `bytes=${length}-` })).toMatchObject({
      status: 416,
      headers: { 'content-range': `bytes */${length}` },
    });
    for (const range of ['bytes=9-5', 'bytes=a-b', 'lines=1-2'])
      expect(await client.get('/', { range })).toHaveBody(body);
  });
});

test('variants are kept side by side, and matched after normalising', async () => {
  const { origin, client, proxy } = await scene();
  origin.handles(({ headers }, response) =>
    response.writeHead(200, { ...FRESH, vary: 'Accept-Encoding' }).end(`[${headers['accept-encoding']}]`),
  );
  for (const value of ['gzip, br', 'gzip', '']) await client.get('/', { 'accept-encoding': value });
  expect((await client.get('/')).cacheStatus).toContain('fwd=vary-miss');
  await proxy.restart();
  expect(await client.get('/', { 'accept-encoding': 'BR;q=1.0,gzip' })).toHaveBody('[gzip, br]');
  expect(await client.get('/', { 'accept-encoding': '' })).toHaveBody('[]');
  expect(await client.get('/')).toHaveBody('[undefined]');
  expect(origin.requests).toHaveLength(4);
});

test('an unsafe request that succeeds invalidates its URL and those it names on the same origin', async () => {
  const { origin, client, admin } = await scene();
  const other = origin.url.replace('127.0.0.1', 'localhost');
  origin.replies(FRESH, 'one');
  for (const path of ['/a', '/b', '/c', `${other}/d`]) await client.get(path);
  origin.replies(500);
  await client.send('PUT', '/c');
  origin.replies(201, { location: 'b', 'content-location': `${other}/d` });
  await client.send('POST', '/a');
  expect((await client.get('/a')).status).toBe(201);
  expect(await admin.urls()).toEqual([`${origin.url}/c`, `${other}/d`]);
});

test('variants that share a body are validated each by itself', async () => {
  const { origin, client, clock, admin } = await scene();
  origin.serves(content(MiB), { fields: { vary: 'x-kind' } });
  for (const wait of [0, 4_000_000]) {
    clock.advance(wait);
    for (const kind of ['a', 'b']) await client.get('/', { 'x-kind': kind });
    await admin.stats();
  }
  expect(origin.bytesSent).toBe(2 * MiB);
});
