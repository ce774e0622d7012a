import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { opened } from '../support/client';
import { eventually, gate } from '../support/eventually';
import { content, MiB, OK, startRawOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

describe.each(['GET', 'POST'])('a %s', (method) => {
  const request = (origin, target, fields = '') =>
    `${method} ${origin.url}${target} HTTP/1.1\r\nHost: other.test\r\n${fields}\r\n`;

  test.each(["/a//b/{x}'", '/a/../%2e%2E/b?x=%zz&y=|^`', '/a\\b?', '//'])(
    'reaches the origin with the target %s unchanged',
    async (target) => {
      const origin = await startRawOrigin(() => OK);
      const connection = await (await scene()).proxy.raw();
      await connection.write(request(origin, target));
      await connection.until(/ok$/);
      expect(origin.heads[0].split('\r\n')[0]).toBe(`${method} ${target} HTTP/1.1`);
    },
  );

  test('takes Host from the URL, and loses its hop-by-hop fields', async () => {
    const origin = await startRawOrigin(
      () => 'HTTP/1.1 200 OK\r\nConnection: X-Up\r\nX-Up: 1\r\nProxy-Authenticate: x\r\nContent-Length: 2\r\n\r\nok',
    );
    const connection = await (await scene()).proxy.raw();
    const hops =
      'Connection: X-Hop, keep-alive\r\nX-Hop: 1\r\nProxy-Authorization: Basic eDp5\r\nTE: gzip\r\nKeep-Alive: 5\r\n';
    await connection.write(request(origin, '/', hops));
    expect(await connection.until(/ok$/)).not.toMatch(/x-up|proxy-authenticate/i);
    expect(origin.heads[0].match(/^host: .*/gim)).toEqual([expect.stringContaining(origin.authority)]);
    expect(origin.heads[0]).not.toMatch(/x-hop|proxy-authorization|^te:|^keep-alive:/im);
    expect(origin.heads[0]).toMatch(/^Via: 1\.1 ngcache/m);
  });

  test('keeps repeated fields, letter case and bytes beyond ASCII in both directions', async () => {
    const odd = 'X-mIxEd: one\r\nX-mIxEd: two\r\nContent-Disposition: inline; filename="caf\xc3\xa9 \xff\xa0"\r\n';
    const origin = await startRawOrigin(() => `HTTP/1.1 200 Fine\r\nContent-Length: 2\r\n${odd}\r\nok`);
    const connection = await (await scene()).proxy.raw();
    await connection.write(
      method === 'GET' ? request(origin, '/', odd) : `${request(origin, '/', `Content-Length: 1\r\n${odd}`)}x`,
    );
    expect(await connection.until(/ok$/)).toContain(odd);
    expect(connection.text).toMatch(/^HTTP\/1.1 200 Fine\r\n[^]*Via: 1.1 ngcache\r\nCache-Status: ngcache; fwd=/);
    expect(origin.heads[0]).toContain(odd);
  });

  test('gets interim responses and trailers', async () => {
    const origin = await startRawOrigin(
      () =>
        'HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n' +
        'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: X-Sum\r\n\r\n2\r\nok\r\n0\r\nX-Sum: 7\r\n\r\n',
    );
    const { client } = await scene();
    const asking = client.start(method, `${origin.url}/`).end();
    const [[hints], response] = await Promise.all([once(asking, 'information'), opened(asking)]);
    expect(hints).toMatchObject({ statusCode: 103, headers: { link: '</a.css>; rel=preload' } });
    expect(await response.finish()).toMatchObject({ text: 'ok', trailers: { 'x-sum': '7' } });
  });

  test('gets server-sent events as they happen', async () => {
    const { origin, client } = await scene();
    let events;
    origin.handles((_, response) =>
      (events = response).writeHead(200, { 'content-type': 'text/event-stream', ...FRESH }).flushHeaders(),
    );
    const stream = await opened(client.start(method, '/').end());
    events.write('data: 1\n\n');
    expect(String(await stream.receive(9))).toBe('data: 1\n\n');
    expect(stream.cacheStatus).not.toContain('stored');
  });

  test('reuses connections on both sides', async () => {
    const origin = await startRawOrigin(() => OK);
    const connection = await (await scene()).proxy.raw();
    for (const count of [1, 2, 3]) {
      await connection.write(request(origin, '/'));
      await connection.until(new RegExp(`(\r\nok[^]*){${count}}`));
    }
    expect(origin.connections).toBe(1);
  });

  test.each(['before the head', 'in mid-body'])(
    "frees the origin's connection when the client leaves %s",
    async (when) => {
      const origin = await startRawOrigin(() =>
        when === 'in mid-body' ? 'HTTP/1.1 200 OK\r\nCache-Control: max-age=9\r\nContent-Length: 99\r\n\r\nok' : '',
      );
      const connection = await (await scene()).proxy.raw();
      await connection.write(request(origin, '/'));
      await (when === 'in mid-body' ? connection.until(/ok$/) : eventually(() => expect(origin.heads).toHaveLength(1)));
      connection.socket.destroy();
      await eventually(() => expect(origin.sockets.size).toBe(0));
    },
  );

  test('is answered although the client has stopped sending', async () => {
    const origin = await startRawOrigin(() => OK);
    const connection = await (await scene()).proxy.raw();
    connection.socket.end(request(origin, '/'));
    expect(await connection.closed).toMatch(/ok$/);
  });

  test.each([
    ['a length', 'Content-Length: 10\r\n\r\nhalf'],
    ['chunks', 'Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n'],
  ])('never takes a cut body with %s for a whole one', async (_, rest) => {
    const origin = await startRawOrigin((_, socket) =>
      socket.end(`HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n${rest}`),
    );
    const { client, admin } = await scene();
    await expect(client.send(method, `${origin.url}/`)).rejects.toThrow('cut');
    expect(await admin.urls()).toEqual([]);
  });

  test.each([
    ['HTTP/1.0 and a body that ends at close', 'HTTP/1.0 200 OK\r\n\r\nok'],
    ['no reason phrase', 'HTTP/1.1 200\r\nContent-Length: 2\r\n\r\nok'],
    ['a 100 that nobody asked for', `HTTP/1.1 100 Continue\r\n\r\n${OK}`],
  ])('works with an origin that sends %s', async (_, answer) => {
    const origin = await startRawOrigin((_, socket) => socket.end(answer));
    const response = await (await scene()).client.send(method, `${origin.url}/`);
    expect(response).toMatchObject({ status: 200, text: 'ok', headers: { date: expect.stringMatching(/2030/) } });
  });

  test.each([
    ['two lengths', 'Content-Length: 2\r\nContent-Length: 3\r\n\r\nok!'],
    ['a bad chunk size', 'Transfer-Encoding: chunked\r\n\r\n2x\r\nok\r\n0\r\n\r\n'],
    ['a transfer coding nobody asked for', 'Transfer-Encoding: gzip, chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n'],
  ])('neither passes on nor stores a response with %s, and drops that connection', async (_, rest) => {
    const origin = await startRawOrigin(() => `HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n${rest}`);
    const { client, admin } = await scene();
    expect(
      await client.send(method, `${origin.url}/`).then(
        ({ status }) => status,
        () => 'cut',
      ),
    ).toEqual(rest.includes('2x') ? 'cut' : 502);
    expect(await admin.urls()).toEqual([]);
    await eventually(() => expect(origin.sockets.size).toBe(0));
  });
});

test('an HTTP/1.0 client gets a body of unknown length ended by the close, and a reset if it is cut', async () => {
  const head = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n';
  let cut;
  const origin = await startRawOrigin((request, socket) =>
    request.includes('/whole') ? `${head}0\r\n\r\n` : ((cut = socket), head),
  );
  const { proxy } = await scene();
  const [whole, broken] = [await proxy.raw(), await proxy.raw()];
  await whole.write(`GET ${origin.url}/whole HTTP/1.0\r\n\r\n`);
  expect(await whole.closed).toMatch(/\r\n\r\nok$/);
  await broken.write(`GET ${origin.url}/cut HTTP/1.0\r\n\r\n`);
  await broken.until(/ok$/);
  cut.end();
  await broken.closed;
  expect([whole.error, broken.error?.code]).toEqual([undefined, 'ECONNRESET']);
});

test('a reset does not pass for the end of a body that ends at close', async () => {
  let sending;
  const origin = await startRawOrigin(
    (_, socket) => ((sending = socket), 'HTTP/1.0 200 OK\r\nCache-Control: max-age=60\r\n\r\nhalf'),
  );
  const { client, admin } = await scene();
  const response = await client.open(`${origin.url}/`);
  await response.receive(4);
  sending.resetAndDestroy();
  await expect(response.finish()).rejects.toThrow('cut');
  expect(await admin.urls()).toEqual([]);
});

test('pipelined requests are answered in order, across hits, misses and uploads', async () => {
  const { origin, client, proxy } = await scene();
  const slow = gate();
  origin.handles(async (request, response) => {
    if (request.url === '/slow') await slow.opened;
    response.writeHead(200, FRESH).end(`<${request.url}${await text(request)}>`);
  });
  await client.get('/hit');
  const get = (path) => `GET ${origin.url}${path} HTTP/1.1\r\nHost: x\r\n\r\n`;
  const post = `POST ${origin.url}/post HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n:1`;
  const connection = await proxy.raw();
  await connection.write(get('/hit') + get('/slow') + get('/hit') + post + get('/hit') + get('/last'));
  await eventually(() => expect(origin.lastRequest.url).toBe('/slow'));
  slow.open();
  expect((await connection.until('</last>')).match(/<.*?>/g).join('')).toBe(
    '</hit></slow></hit></post:1></hit></last>',
  );
});

test.each(['PUT', 'PATCH', 'DELETE', 'OPTIONS', 'PROPFIND', 'GET'])(
  'a chunked %s arrives as one request with its content',
  async (method) => {
    const { origin, client } = await scene();
    origin.handles(async (request, response) =>
      response.end(`${request.method} ${await text(request)} ${request.trailers['x-sum']}`),
    );
    const smuggled = 'GET /smuggled HTTP/1.1\r\nHost: x\r\n\r\n';
    const request = client.start(method, '/', { 'transfer-encoding': 'chunked' });
    request.write(smuggled);
    request.addTrailers({ 'X-Sum': '7' });
    expect(await (await opened(request.end())).finish()).toHaveBody(`${method} ${smuggled} 7`);
    expect(origin.requests.map(({ url }) => url)).toEqual(['/']);
  },
);

test('an upload streams: the origin has its start before the client has sent its end', async () => {
  const { origin, client } = await scene();
  const body = content(8 * MiB);
  origin.handles((request, response) => request.pipe(response));
  const request = client.start('PUT', '/', { 'content-length': body.length });
  request.write(body.subarray(0, 100));
  const echo = await opened(request);
  await echo.receive(100);
  request.end(body.subarray(100));
  expect(await echo.finish()).toHaveBody(body);
});

test('the origin decides about Expect: 100-continue', async () => {
  const { origin, client } = await scene();
  origin.server.on('checkContinue', (request, response) => {
    if (request.url === '/no') return response.writeHead(413).end();
    response.writeContinue();
    request.pipe(response);
  });
  const expecting = (path) => {
    const request = client.start('PUT', path, { expect: '100-continue', 'content-length': 2 });
    return opened(request.on('continue', () => request.end('ok')));
  };
  expect(await (await expecting('/yes')).finish()).toHaveBody('ok');
  const refused = await expecting('/no');
  expect([refused.status, refused.response.req.writableEnded]).toEqual([413, false]);
});

test('an offer to upgrade to h2c is declined, and the request served with its content', async () => {
  const { origin, client } = await scene();
  origin.handles((request, response) => request.pipe(response));
  expect(await client.send('POST', '/', { connection: 'Upgrade', upgrade: 'h2c' }, 'hello')).toHaveBody('hello');
  expect(origin.lastRequest.headers.upgrade).toBeUndefined();
});

test('TRACE and OPTIONS count Max-Forwards down, and stop here at zero', async () => {
  const { origin, client } = await scene();
  origin.replies({}, 'origin');
  expect(await client.send('OPTIONS', '/', { 'max-forwards': '3' })).toHaveBody('origin');
  expect(origin.lastRequest.headers['max-forwards']).toBe('2');
  expect((await client.send('OPTIONS', '/', { 'max-forwards': '0' })).headers.allow).toContain('CONNECT');
  const trace = await client.send('TRACE', '/', { 'max-forwards': '0', 'X-Seen': 'yes', cookie: 'secret' });
  expect(trace.text).toMatch(/^TRACE [^]*X-Seen: yes/);
  expect(trace.text).not.toContain('secret');
  expect(origin.requests).toHaveLength(1);
  await client.send('OPTIONS', origin.url);
  expect(origin.lastRequest.url).toBe('*');
});

test('clients and origins can be on IPv6', async () => {
  const { origin, client } = await scene({ listen: '[::1]:0' }, { host: '::1' });
  origin.replies(FRESH, 'six');
  expect(await client.get('/')).toHaveBody('six');
  expect(await client.send('POST', '/')).toHaveBody('six');
  expect(origin.lastRequest.headers.host).toBe(`[::1]:${origin.port}`);
});
