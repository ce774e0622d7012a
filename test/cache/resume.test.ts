import { content, file, KiB, MiB } from '../support/origin';
import { scene } from '../support/scene';

const body = content(2 * MiB);
const breakAfter = (length) => (sent) => (sent >= length ? 'break' : undefined);

test.each([
  ['a strong entity tag', {}],
  ['an unknown length', { chunked: true }],
  ['a strong date', { etag: null, fields: { 'last-modified': new Date('2020').toUTCString() } }],
  ['a response that is not stored', { fields: { 'cache-control': 'no-store' } }],
])('a download that keeps breaking off reaches the client whole, with %s', async (_, options) => {
  const { origin, client } = await scene();
  origin.serves(body, { ...options, pace: breakAfter(256 * KiB) });
  expect(await client.get('/')).toHaveBody(body);
  expect(origin.lastRequest.headers).toMatchObject({
    range: `bytes=${1792 * KiB}-`,
    'if-range': options.fields?.['last-modified'] ?? '"v1"',
  });
  expect(origin.bytesSent).toBe(body.length);
});

test('a range that breaks off is resumed within that range, past a passing 503', async () => {
  const { origin, client } = await scene();
  const serve = file(origin, body, { pace: breakAfter(128 * KiB) });
  origin.handles((request, response) =>
    origin.requests.length === 2 ? response.writeHead(503).end() : serve(request, response),
  );
  expect(await client.get('/', { range: 'bytes=1000-299999' })).toHaveBody(body.subarray(1000, 300_000));
  expect(origin.bytesSent).toBe(299_000);
});

test.each(['W/"v1"', null])('with the entity tag %s nothing is resumed or kept', async (etag) => {
  const { origin, client, admin } = await scene();
  origin.serves(body, { etag, pace: breakAfter(MiB) });
  await expect(client.get('/')).rejects.toThrow('cut');
  expect([origin.requests.length, await admin.urls()]).toEqual([1, []]);
});

test('retries are bounded, and what arrived is kept for later', async () => {
  const { origin, client } = await scene({ upstream: { retries: 3 } });
  origin.serves(body, { pace: (sent, { headers }) => (headers.range || sent >= MiB ? 'break' : undefined) });
  await expect(client.get('/')).rejects.toThrow('cut');
  expect(origin.requests).toHaveLength(4);
  origin.serves(body);
  expect(await client.get('/')).toHaveBody(body);
  expect(origin.bytesSent).toBe(body.length);
});

const other = content(2 * MiB, 'other');
const part =
  (range, fields = {}) =>
  (_, response) =>
    response.writeHead(206, { etag: '"v1"', 'content-range': `bytes ${range}`, ...fields }).end(other.subarray(MiB));
const rest = `${MiB}-${2 * MiB - 1}/${2 * MiB}`;

test.each([
  ['has a new version', (origin) => file(origin, other, { etag: '"v2"' })],
  ['ignores the range', (origin) => file(origin, other, { ranges: false })],
  ['ignores If-Range', () => part(rest, { etag: '"v2"' })],
  [
    'drops the validator',
    () => (_, response) => response.writeHead(206, { 'content-range': `bytes ${rest}` }).end(other.subarray(MiB)),
  ],
  ['sends another range', () => part(`0-${MiB - 1}/${2 * MiB}`)],
  ['has another length', () => part(`${MiB}-${2 * MiB - 1}/${3 * MiB}`)],
  ['changes the coding', () => part(rest, { 'content-encoding': 'gzip' })],
  ['says 416', () => (_, response) => response.writeHead(416).end()],
])('two versions are never spliced when the origin %s', async (_, second) => {
  const { origin, client, admin, proxy } = await scene();
  const [first, next] = [file(origin, body, { pace: breakAfter(MiB) }), second(origin)];
  origin.handles((request, response) => (origin.requests.length === 1 ? first : next)(request, response));
  const { body: received } = await client.get('/').then(
    () => ({}),
    (error) => error,
  );
  expect(received.equals(body.subarray(0, received.length))).toBe(true);
  expect([await admin.urls(), proxy.bodyFiles()]).toEqual([[], []]);
});
