import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http2, { constants } from 'node:http2';
import { afterTest } from '../../support/cleanup';
import { tunnelThrough } from '../../support/client';
import { END_HEADERS, END_STREAM, fieldBlock, FRAME, frameScene, http2Scene } from '../../support/http2-origin';
import { content, KiB } from '../../support/origin';

const FRESH = ['cache-control', 'max-age=3600'];

test('what a browser takes is repaired, on one connection', async () => {
  const cases = [
    [['x-a', ' b\t'], { 'x-a': 'b' }],
    [['x-a', 'b\x01c\r\nx-b: d'], { 'x-a': 'b c  x-b: d' }],
    [['X-A', '\xe9\xa0'], { 'x-a': '\xe9\xa0' }],
    [['not a name', 'b', 'x-a', ''], { 'x-a': '' }],
    [
      ['connection', 'close', 'keep-alive', 'timeout=1', 'upgrade', 'h2'],
      expect.not.objectContaining({ upgrade: 'h2' }),
    ],
    [['content-length', '2', 'content-length', '2'], { 'content-length': '2' }],
    [['location', '/b', 'location', '/b'], { location: '/b' }],
    [['set-cookie', 'a=1', 'set-cookie', 'b=2'], { 'set-cookie': ['a=1', 'b=2'] }],
  ];
  const { client, origin } = await frameScene((stream, number) => stream.head(200, cases[number - 1][0]).end('ok'));
  for (const [, headers] of cases) expect(await client.get('/')).toMatchObject({ status: 200, text: 'ok', headers });
  expect(origin.connections).toBe(1);
});

test.each(['private ', 'private\x01'])('a Cache-Control of %j is not lost', async (value) => {
  const { client } = await frameScene((stream, number) =>
    stream.head(200, [...FRESH, 'cache-control', value]).end(`${number}`),
  );
  expect([(await client.get('/')).text, (await client.get('/')).text]).toEqual(['1', '2']);
});

test('a 204 with a length and a body is a plain 204, and a HEAD keeps its length', async () => {
  const { client, origin } = await frameScene((stream, number) =>
    stream.head(number === 1 ? 204 : 200, ['content-length', '2']).end('ok'),
  );
  const empty = await client.get('/');
  expect([empty.status, empty.headers['content-length']]).toEqual([204, undefined]);
  expect(await client.send('HEAD', '/')).toMatchObject({ text: '', headers: { 'content-length': '2' } });
  expect((await client.get('/')).text).toBe('ok');
  expect(origin.connections).toBe(1);
});

test('padding, priorities and CONTINUATION are read', async () => {
  const block = fieldBlock([':status', '200', 'x-a', 'b']);
  const { client } = await frameScene((stream) =>
    stream
      .send(FRAME.HEADERS, 0x28, Buffer.from([2, 0, 0, 0, 0, 9, ...block.subarray(0, 5), 0, 0]))
      .send(FRAME.CONTINUATION, END_HEADERS, block.subarray(5))
      .data('\x03ok\0\0\0', 0x8 | END_STREAM),
  );
  expect(await client.get('/')).toMatchObject({ text: 'ok', headers: { 'x-a': 'b' } });
});

test.each([
  [/Location fields differ/, (stream) => stream.head(302, ['location', '/a', 'location', '/b'], END_STREAM)],
  [/Content-Length values differ/, (stream) => stream.head(200, ['content-length', '1', 'content-length', '2'])],
  [/no valid status/, (stream) => stream.fields(['x-a', 'b'], END_STREAM)],
  [/body comes before its head/, (stream) => stream.end('ok')],
  [/limits.headSize/, (stream) => stream.head(200, Array(20).fill('a'.repeat(100)))],
  [/reset the stream \(INTERNAL_ERROR\)/, (stream) => stream.reset(constants.NGHTTP2_INTERNAL_ERROR)],
  [/compressed fields are broken/, (stream) => stream.send(FRAME.HEADERS, END_HEADERS, Buffer.from([0xfe]))],
  [/push/, (stream) => stream.send(FRAME.PUSH_PROMISE, END_HEADERS, Buffer.from([0, 0, 0, 2]))],
  [/no response within timeouts.origin/, () => {}],
])('a failure names its cause: %s', async (cause, respond) => {
  const { client, origin } = await frameScene(respond, { limits: { headSize: 1024 }, timeouts: { origin: '400ms' } });
  expect((await client.send('POST', '/')).text).toMatch(cause);
  expect(origin.requests).toHaveLength(1);
});

test.each([
  ['a reset with NO_ERROR', [], (stream) => stream.reset(constants.NGHTTP2_NO_ERROR)],
  ['a reset with CANCEL', [], (stream) => stream.reset(constants.NGHTTP2_CANCEL)],
  ['an end after a reset', [], (stream) => stream.reset(constants.NGHTTP2_NO_ERROR).end('')],
  ['an end short of the length', ['content-length', '9'], (stream) => stream.end('')],
  ['a GOAWAY and a close', [], (stream) => stream.goaway(stream.id, 0).socket.end()],
  ['silence', [], () => {}],
])('%s does not pass for the end of a body', async (_, lines, cut) => {
  let first;
  const { client } = await frameScene(
    (stream) => (first ? stream.head(200).end('whole') : (first = stream.head(200, [...FRESH, ...lines]).data('half'))),
    { timeouts: { origin: '400ms' } },
  );
  const answer = await client.open('/');
  await answer.receive(4);
  cut(first);
  await expect(answer.finish()).rejects.toThrow('cut');
  expect((await client.get('/')).text).toBe('whole');
});

test.each([
  ['is longer than its length', ['content-length', '2'], 'ok'],
  ['has a transfer coding', ['transfer-encoding', 'chunked'], 'okay'],
])('a response that %s is passed on, and not stored', async (_, lines, text) => {
  const { client, origin } = await frameScene((stream) =>
    stream
      .head(200, [...FRESH, ...lines])
      .data('ok')
      .end('ay'),
  );
  expect([(await client.get('/')).text, (await client.get('/')).text]).toEqual([text, text]);
  expect(origin.requests).toHaveLength(2);
});

test('a download that is reset is resumed', async () => {
  const { client, origin } = await frameScene((stream, number) =>
    number === 1
      ? stream
          .head(200, [...FRESH, 'etag', '"1"', 'content-length', '6'])
          .data('abc')
          .reset(constants.NGHTTP2_CANCEL)
      : stream.head(206, [...FRESH, 'etag', '"1"', 'content-range', 'bytes 3-5/6']).end('def'),
  );
  expect([(await client.get('/')).text, (await client.get('/')).text]).toEqual(['abcdef', 'abcdef']);
  expect(origin.requests).toHaveLength(2);
});

test('1xx responses and trailers are passed on', async () => {
  const { client } = await frameScene((stream) =>
    stream.head(103, ['link', '</a>']).head(200).data('ok').fields(['x-sum', ' 1 '], END_STREAM),
  );
  const request = client.start('GET', '/', { te: 'trailers' }).end();
  const hints = new Promise((resolve) => request.on('information', resolve));
  expect(await hints).toMatchObject({ statusCode: 103, headers: { link: '</a>' } });
  expect(await client.get('/')).toMatchObject({ text: 'ok', trailers: { 'x-sum': '1' } });
});

test('every byte survives both ways, as the table of compressed fields turns over', async () => {
  const { client } = await http2Scene((request, response) =>
    response.writeHead(200, { 'x-echo': request.headers['x-a'], 'x-same': 'always' }).end(),
  );
  const bytes = Array.from({ length: 256 }, (_, byte) => String.fromCharCode(byte)).filter(
    (c) => c >= ' ' && c !== '\x7f',
  );
  // The run of short codes makes the origin choose Huffman coding.
  const values = Array.from(
    { length: 14 },
    (_, n) => `a${bytes.slice(16 * n, 16 * n + 16).join('')}${'e'.repeat(700)}`,
  );
  for (const value of [...values, ...values.toReversed(), content(15 * KiB).toString('hex')]) {
    expect((await client.get('/', { 'x-a': value })).headers).toMatchObject({ 'x-echo': value, 'x-same': 'always' });
  }
});

test('an HTTP/2 client gets one Location, trailers beside a length, and a head that ends the stream', async () => {
  const respond = (stream, number) =>
    number === 1
      ? stream
          .head(302, ['location', '/b', 'location', '/b', 'content-length', '2'])
          .data('ok')
          .fields(['x-sum', '1'], END_STREAM)
      : stream.head(200, [], END_STREAM);
  const { proxy, origin } = await frameScene(respond, { https: { intercept: ['127.0.0.1'] } });
  const { socket } = await tunnelThrough(proxy.url, origin.authority);
  const session = http2.connect(origin.url, { socket, ca: readFileSync(proxy.caFile) }).on('error', () => {});
  afterTest(() => session.destroy());
  const post = () => session.request({ ':method': 'POST', te: 'trailers' }, { endStream: true }).resume();
  const first = post();
  const [[head], [trailers]] = await Promise.all([once(first, 'response'), once(first, 'trailers')]);
  expect([head.location, trailers['x-sum']]).toEqual(['/b', '1']);
  expect((await once(post(), 'response'))[1] & END_STREAM).toBe(END_STREAM);
});
