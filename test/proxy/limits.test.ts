import net from 'node:net';
import { tunnelThrough, watched } from '../support/client';
import { eventually } from '../support/eventually';
import { content, KiB, listening, MiB, startRawOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

test('large heads, long URLs and many ranges work up to their limits, and are refused by name beyond', async () => {
  const { origin, client } = await scene();
  const ranges = (count) => ({
    range: `bytes=${Array.from({ length: count }, (_, index) => `${2 * index}-${2 * index}`)}`,
  });
  origin.replies({ ...FRESH, 'x-big': 'x'.repeat(60 * KiB) }, content(KiB));
  const cases = [
    ['/', { cookie: 'x'.repeat(60 * KiB) }, 200],
    [`/${'x'.repeat(31 * KiB)}`, {}, 200],
    ['/', ranges(200), 206],
    ['/', { cookie: 'x'.repeat(65 * KiB) }, 431, 'limits.headSize'],
    [`/${'x'.repeat(33 * KiB)}`, {}, 414, 'limits.urlLength'],
    ['/', ranges(201), 416, 'limits.ranges'],
  ];
  for (const [path, headers, status, cause = ''] of cases)
    expect(await client.get(path, headers)).toMatchObject({ status, text: expect.stringContaining(cause) });
});

test('the oldest variant makes room for a new one', async () => {
  const { origin, client, admin } = await scene({ limits: { variants: 3 } });
  origin.replies({ ...FRESH, vary: 'x-kind' }, 'one');
  for (const kind of 'abcde') await client.get('/', { 'x-kind': kind });
  expect((await admin.get('/api/entry', { url: origin.url })).variants.map(({ vary }) => vary[0][1])).toEqual([
    'e',
    'd',
    'c',
  ]);
});

test('connections are limited per client and in all, and a closed one makes room', async () => {
  const { client, proxy } = await scene({ limits: { connections: 3, connectionsPerClient: 2 } });
  const held = [await proxy.raw(), await proxy.raw()];
  expect(await (await proxy.raw()).closed).toMatch(/^HTTP\/1.1 503[^]*limits.connectionsPerClient/);
  await proxy.raw({ localAddress: '127.0.0.2' });
  await eventually(async () =>
    expect(await (await proxy.raw({ localAddress: '127.0.0.3' })).closed).toMatch(/limits\.connections\./),
  );
  held[0].socket.destroy();
  await eventually(async () => expect((await client.get('/')).status).toBe(404));
});

test.each([
  ['a slow head', 'GET http://host.test/ HTTP/1.1\r\nHost', /408[^]*timeouts.requestHead/],
  ['a slow request line', 'POST http://host.te', /408[^]*timeouts.requestHead/],
  ['a slow body', 'POST ORIGIN/ HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf', /408[^]*timeouts.client/],
  ['silence', '', /^$/],
])('%s ends the connection', async (_, text, answer) => {
  const origin = await startRawOrigin(() => '');
  const limit = /timeouts\.(\w+)/.exec(answer.source)?.[1] ?? 'keepAlive';
  const connection = await (await scene({ timeouts: { [limit]: '50ms' } })).proxy.raw();
  await connection.write(text.replace('ORIGIN', origin.url));
  expect(await connection.closed).toMatch(answer);
  await eventually(() => expect(origin.sockets.size).toBe(0));
});

test.each(['GET', 'POST'])(
  'a %s whose client stops reading is ended, but one that waits for a slow origin is not',
  async (method) => {
    const { origin, proxy } = await scene({ timeouts: { client: '100ms', keepAlive: '100ms' } });
    const [waiting, stalled] = [await proxy.raw(), await proxy.raw()];
    let late;
    origin.handles(({ url }, response) => (url === '/late' ? (late = response) : response.end(Buffer.alloc(40 * MiB))));
    await waiting.write(`${method} ${origin.url}/late HTTP/1.1\r\nHost: x\r\n\r\n`);
    stalled.socket.pause();
    await stalled.write(`${method} ${origin.url}/ HTTP/1.1\r\nHost: x\r\n\r\n`);
    await eventually(() => expect([origin.requests.length, origin.sockets.size]).toEqual([2, 1]));
    late.end('late');
    expect(await waiting.until(/late$/)).toMatch(/^HTTP\/1.1 200/);
  },
);

test('an idle tunnel is closed', async () => {
  const server = await listening(net.createServer());
  const { proxy } = await scene({ timeouts: { tunnel: '50ms' } });
  await watched((await tunnelThrough(proxy.url, server.authority)).socket).closed;
  await eventually(() => expect(server.sockets.size).toBe(0));
});

test.each([
  ['two lengths', 'Content-Length: 1\r\nContent-Length: 2\r\n\r\nab'],
  ['a list of lengths', 'Content-Length: 1, 1\r\n\r\na'],
  ['a length with chunking', 'Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n'],
  ['a space before the colon', 'Content-Length : 1\r\n\r\na'],
  ['a folded line', 'X: a\r\n Content-Length: 1\r\n\r\n'],
  ['a bare line feed', 'X: a\nContent-Length: 1\r\n\r\na'],
  ['a bad chunk size', 'Transfer-Encoding: chunked\r\n\r\n1x\r\na\r\n0\r\n\r\n'],
  ['a coding that is not chunked', 'Transfer-Encoding: xchunked\r\n\r\n0\r\n\r\n'],
])('a request with %s gets a 400 and a closed connection', async (_, rest) => {
  const origin = await startRawOrigin(() => '');
  const { proxy } = await scene();
  for (const method of ['GET', 'POST']) {
    const connection = await proxy.raw();
    await connection.write(
      `${method} ${origin.url}/ HTTP/1.1\r\nHost: x\r\n${rest}GET ${origin.url}/smuggled HTTP/1.1\r\nHost: x\r\n\r\n`,
    );
    expect((await connection.closed).match(/HTTP\/1.1 \d\d\d/g)).toEqual(['HTTP/1.1 400']);
  }
  expect(origin.received).not.toContain('smuggled');
});
