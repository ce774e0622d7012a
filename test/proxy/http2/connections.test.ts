import { once } from 'node:events';
import { constants } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { opened } from '../../support/client';
import { eventually, gate } from '../../support/eventually';
import { frameScene, http2Scene } from '../../support/http2-origin';
import { content, KiB, MiB } from '../../support/origin';

const NO_STORE = { 'cache-control': 'no-store' };
const version = (request, response) => request.resume().on('end', () => response.end(request.httpVersion));
const many = (length, each) => Promise.all(Array.from({ length }, (_, index) => each(index)));
const textsOf = (answers) => answers.map(({ text }) => text);

/** Answers nobody until this many requests are open at once. */
function together(count) {
  const { open, opened } = gate();
  return (request, response, origin) => {
    if (origin.requests.length >= count) open();
    void opened.then(() => response.end(request.url));
  };
}

/** Resolves once the count has stood still for a while. */
async function settled(count) {
  for (let last; last !== (last = count());) await delay(200);
  return count();
}

describe('multiplexing', () => {
  test.each([
    [100, 1],
    [10, 3],
  ])('30 cold requests to an origin that allows %i streams take %i connections', async (limit, connections) => {
    const { client, origin } = await http2Scene(together(30), {}, { settings: { maxConcurrentStreams: limit } });
    const answers = await many(30, (index) => client.send('POST', `/${index}`, {}, 'a'));
    expect(textsOf(answers)).toEqual(answers.map((_, index) => `/${index}`));
    expect([origin.connections, origin.requests.length]).toEqual([connections, 30]);
  });

  test('an origin without HTTP/2 gets a connection for each', async () => {
    const options = { ALPNCallback: () => 'http/1.1' };
    const { client, origin } = await http2Scene(together(10), {}, options);
    await many(10, (index) => client.get(`/${index}`));
    expect(origin.connections).toBe(10);
  });

  test('an origin that ends each connection after two requests serves a burst, each request once', async () => {
    const served = [];
    const { client } = await frameScene((stream) => {
      if (stream.id > 3) return;
      served.push(stream.id);
      if (stream.id === 3) stream.goaway(3, 0);
      stream.head(200).end('ok');
    });
    expect(textsOf(await many(20, () => client.send('POST', '/')))).toEqual(Array(20).fill('ok'));
    expect(served).toHaveLength(20);
  });

  test('a download goes on after a GOAWAY, while new requests take another connection', async () => {
    const file = content(24 * MiB);
    const { client, origin } = await http2Scene(
      (request, response) => {
        response.writeHead(200, NO_STORE).end(request.url === '/file' ? file : 'ok');
        request.stream.session.close();
      },
      {},
      { maxSessionMemory: 100 },
    );
    const answer = await client.open('/file');
    expect((await client.get('/')).text).toBe('ok');
    expect(await answer.finish()).toHaveBody(file);
    await eventually(() => expect([origin.connections, origin.sockets.size]).toEqual([2, 0]));
  });

  test('a client that leaves cancels its stream alone', async () => {
    const { client, origin } = await http2Scene((request, response) =>
      request.url === '/endless' ? response.writeHead(200, NO_STORE).write('a') : response.end('ok'),
    );
    (await client.open('/endless')).leave();
    await eventually(() => expect(origin.requests[0].stream.rstCode).toBe(constants.NGHTTP2_CANCEL));
    expect([(await client.get('/')).text, origin.connections]).toEqual(['ok', 1]);
  });
});

describe('retries', () => {
  test.each([
    ['refuses the stream', (stream) => stream.reset(constants.NGHTTP2_REFUSED_STREAM)],
    ['goes away before it', (stream) => stream.goaway(0, constants.NGHTTP2_NO_ERROR)],
    ['goes away in anger before it', (stream) => stream.goaway(0, constants.NGHTTP2_ENHANCE_YOUR_CALM)],
  ])('a POST is sent again if the origin %s', async (_, refuse) => {
    const { client } = await frameScene((stream, number) => (number > 1 ? stream.head(200).end('ok') : refuse(stream)));
    expect((await client.send('POST', '/', {}, 'a')).text).toBe('ok');
  });

  test('but not if it may have been acted on, and not for ever', async () => {
    const { client, origin } = await frameScene((stream, number) =>
      number === 1 ? stream.goaway(stream.id, constants.NGHTTP2_REFUSED_STREAM) : stream.goaway(0, 0),
    );
    expect([(await client.send('POST', '/')).status, origin.requests.length]).toEqual([502, 1]);
    expect([(await client.send('POST', '/')).status, origin.requests.length]).toEqual([502, 6]);
  });

  test('a GET survives an idle connection that was closed', async () => {
    const { client } = await frameScene((stream) =>
      stream.id > 1 ? stream.socket.destroy() : stream.head(200).end('ok'),
    );
    expect(textsOf([await client.get('/a'), await client.get('/b')])).toEqual(['ok', 'ok']);
  });

  test('any request survives an idle connection that was lost without a word', async () => {
    let lost;
    const { client } = await frameScene((stream) => {
      if (stream.socket !== lost) stream.head(200).end('ok');
      lost ??= stream.socket;
    });
    await client.get('/a');
    await delay(4000);
    expect(textsOf(await Promise.all([client.get('/b'), client.send('POST', '/')]))).toEqual(['ok', 'ok']);
  }, 20_000);
});

describe('HTTP/1.1 instead', () => {
  test.each([
    ['a reset', (stream) => stream.reset(constants.NGHTTP2_HTTP_1_1_REQUIRED)],
    ['a GOAWAY', (stream) => stream.goaway(0, constants.NGHTTP2_HTTP_1_1_REQUIRED)],
  ])('when %s requires it, from then on', async (_, refuse) => {
    const { client, origin } = await frameScene(refuse);
    expect(textsOf([await client.send('POST', '/', {}, 'a'), await client.get('/')])).toEqual(['http1', 'http1']);
    expect(origin.requests).toHaveLength(1);
  });

  test('when the origin agrees to HTTP/2 and does not speak it', async () => {
    const { client } = await frameScene(() => {}, {}, 'HTTP/1.1 400 Bad Request\r\n\r\n');
    expect(textsOf([await client.get('/'), await client.send('POST', '/')])).toEqual(['http1', 'http1']);
  });

  test('for the hosts in upstream.http1', async () => {
    const { client } = await http2Scene(version, { upstream: { http1: ['127.0.0.0/8'] } });
    expect((await client.get('/')).text).toBe('1.1');
  });

  test('for the one request that HTTP/2 cannot carry', async () => {
    const { client, origin } = await http2Scene(version);
    expect((await client.send('POST', '/', { 'user-agent': ['a', 'b'] }, 'a')).text).toBe('1.1');
    const odd = { 'http2-settings': 'a', constructor: 'b', 'x-a': ['1', '2'], 'x-empty': '' };
    expect((await client.send('LIST', '/', odd)).text).toBe('2.0');
    expect(origin.requests[1].headers).toMatchObject({ ':method': 'LIST', 'x-a': '1, 2', 'x-empty': '' });
  });

  test('for a login by NTLM, which stays with its client', async () => {
    const { proxy, origin, client } = await http2Scene(({ socket, headers, httpVersion }, response) => {
      if (httpVersion === '1.1' && headers.authorization === 'NTLM ann') socket.user = 'ann';
      if (httpVersion === '1.1' && socket.user) return response.end(`hello ${socket.user}`);
      response.writeHead(401, { 'www-authenticate': 'NTLM', 'content-length': 3 }).end('who');
    });
    const ann = await proxy.raw();
    const ask = (more = '') => ann.write(`GET ${origin.url}/ HTTP/1.1\r\nHost: a\r\n${more}\r\n`);
    await ask();
    await ann.until(/Session-Based-Authentication[^]*who/);
    await ask('Authorization: NTLM ann\r\n');
    await ask();
    await ann.until(/hello ann[^]*hello ann/);
    expect((await client.get('/')).status).toBe(401);
  });
});

describe('flow control', () => {
  test('paused readers hold a bounded amount, and do not stall the others', async () => {
    const piece = content(64 * KiB);
    const file = content(20 * MiB);
    let sent = 0;
    const { client, origin } = await http2Scene(
      async (request, response) => {
        response.writeHead(200, NO_STORE);
        if (request.url === '/file') return response.end(file);
        while (!(await new Promise((resolve) => response.write(piece, resolve)))) sent += piece.length;
      },
      {},
      { maxSessionMemory: 100 },
    );
    const paused = await many(16, (index) => client.open(`/${index}`));
    // Wide windows would come to 256 MiB. The clients' sockets take a few each.
    expect(await settled(() => sent)).toBeLessThan(180 * MiB);
    expect(await client.get('/file')).toHaveBody(file);
    await paused[0].receive(24 * MiB);
    paused.forEach((answer) => answer.leave());
    expect(origin.connections).toBe(1);
  }, 30_000);

  test('a response that has arrived outlasts its connection', async () => {
    const file = content(14 * MiB);
    const { client, origin } = await http2Scene((request, response) => response.writeHead(200, NO_STORE).end(file));
    const answer = await client.open('/');
    await eventually(() => expect(origin.requests[0].stream.closed).toBe(true));
    for (const socket of origin.sockets) socket.end();
    await eventually(() => expect(origin.sockets.size).toBe(0));
    expect(await answer.finish()).toHaveBody(file);
  });

  test('an upload waits for the origin, and arrives with its trailers', async () => {
    const file = content(32 * MiB);
    const { open, opened: reading } = gate();
    const { client } = await http2Scene(async (request, response) => {
      await reading;
      response.end(`${file.equals(await buffer(request))} ${request.trailers['x-sum']}`);
    });
    const request = client.start('PUT', '/');
    let sent = 0;
    const answer = opened(request);
    void (async () => {
      for (; sent < file.length; sent += MiB)
        if (!request.write(file.subarray(sent, sent + MiB))) await once(request, 'drain');
      request.addTrailers({ 'x-sum': '1' });
      request.end();
    })();
    expect(await settled(() => sent)).toBeLessThan(file.length / 2);
    open();
    expect((await (await answer).finish()).text).toBe('true 1');
  });

  test('an upload that is cut does not end', async () => {
    const { client, origin } = await http2Scene(() => {});
    const request = client.start('PUT', '/');
    request.write('half');
    await eventually(() => expect(origin.requests).toHaveLength(1));
    const { stream } = origin.requests[0];
    const halfClosed = [];
    stream.on('end', () => halfClosed.push(stream.closed)).resume();
    request.destroy();
    await eventually(() => expect(stream.rstCode).toBe(constants.NGHTTP2_CANCEL));
    expect(halfClosed).not.toContain(false);
  });

  test.each([
    ['resets the stream', (stream) => stream.reset(constants.NGHTTP2_NO_ERROR)],
    ['closes', (stream) => stream.socket.destroySoon()],
    ['just stops reading', () => {}],
  ])('an early answer to an upload is seen if the origin %s', async (_, then) => {
    const { client } = await frameScene((stream) => then(stream.head(413).end('too large')));
    for (let round = 0; round < 5; round++) {
      expect(await client.send('POST', '/', {}, Buffer.alloc(4 * MiB))).toMatchObject({
        status: 413,
        text: 'too large',
      });
    }
  });
});
