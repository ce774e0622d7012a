import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import tls from 'node:tls';
import { WebSocket, WebSocketServer } from 'ws';
import { Authority } from '../../proxy/tls/authority';
import { authorityCertificate } from '../../proxy/tls/certificates';
import { originCertificate } from '../support/certificates';
import { afterTest, temporaryDirectory } from '../support/cleanup';
import { opened, tunnelThrough, watched } from '../support/client';
import { eventually } from '../support/eventually';
import { fakeNetwork } from '../support/network';
import { content, listening, MiB, OK, startOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

async function httpsScene(config = {}) {
  const { tls: keys, caFile } = await originCertificate();
  const parts = await scene(
    { https: { intercept: ['127.0.0.1', '*.test', '::1'] }, upstream: { ca: caFile }, ...config },
    { tls: keys, network: fakeNetwork() },
  );
  const { proxy, origin } = parts;
  const secure = async ({ authority = origin.authority, protocol = 'http/1.1', ca = proxy.caFile } = {}) => {
    const { socket } = await tunnelThrough(proxy.url, authority);
    const host = authority.replace(/^\[|\]?:\d+$/g, '');
    const secured = tls.connect({ socket, host, ca: readFileSync(ca), ALPNProtocols: [protocol] });
    await once(secured, 'secureConnect');
    return secured.on('error', () => {});
  };
  const get = async (path, headers, options) => {
    const socket = await secure(options);
    return (await opened(http.request({ path, headers, createConnection: () => socket }).end())).finish();
  };
  const session = async () => {
    const socket = await secure({ protocol: 'h2' });
    const client = http2.connect(origin.url, { createConnection: () => socket }).on('error', () => {});
    afterTest(() => client.destroy());
    return client;
  };
  return { ...parts, secure, get, session, originCa: caFile };
}

test('an intercepted response is cached, and its hit needs no connection to the origin', async () => {
  const { origin, get, admin } = await httpsScene();
  const body = content(3 * MiB);
  origin.serves(body);
  expect(await get('/a')).toHaveBody(body);
  origin.stop();
  for (const hit of [await get('/a'), await get('/a')]) expect(hit).toHaveBody(body);
  expect(await admin.urls()).toEqual([`${origin.url}/a`]);
});

test.each([{ intercept: [] }, { intercept: ['*'], except: ['127.0.0.0/8'] }])(
  'with %j the tunnel stays blind',
  async (https) => {
    const { origin, get, originCa } = await httpsScene({ https });
    origin.replies(FRESH, 'one');
    expect(await get('/', {}, { ca: originCa })).toMatchObject({ text: 'one', cacheStatus: undefined });
  },
);

test('the CONNECT decides the destination and the key, whatever Host or URL is sent inside', async () => {
  const { origin, get, admin } = await httpsScene();
  origin.replies(FRESH, 'poison');
  await get('/a', { host: 'victim.test' });
  await get('https://victim.test/b');
  expect(await admin.urls()).toEqual([`${origin.url}/a`, `${origin.url}/b`]);
  expect(origin.requests.map(({ headers }) => headers.host)).toEqual([origin.authority, origin.authority]);
});

test('an origin with an untrusted or a misnamed certificate gives a 502 with the reason', async () => {
  const untrusting = await httpsScene({ upstream: {} });
  const refused = await untrusting.get('/');
  expect([refused.status, refused.headers['proxy-status']]).toEqual([
    502,
    expect.stringMatching(/tls_certificate_error.*self.signed/),
  ]);
  const { tls: keys, caFile } = await originCertificate('other.test');
  const { client } = await scene({ upstream: { ca: caFile } }, { tls: keys });
  for (const method of ['GET', 'POST'])
    expect((await client.send(method, '/')).text).toContain("does not match certificate's altnames");
});

test('leaves are valid for names, long names and addresses, and are issued once', async () => {
  const { secure } = await httpsScene();
  for (const host of ['a.test', `${'x'.repeat(60)}.${'y'.repeat(20)}.test`, '127.0.0.1', '[::1]']) {
    const serials = [await secure({ authority: `${host}:443` }), await secure({ authority: `${host}:8443` })].map(
      (socket) => socket.getPeerCertificate().serialNumber,
    );
    expect(serials[0]).toBe(serials[1]);
  }
});

test('the CA is made once, with a key for its owner alone, and /ca.pem has no key in it', async () => {
  const caDir = join(temporaryDirectory(), 'new');
  const authorities = await Promise.all([1, 2, 3].map(() => Authority.load({ caDir, caCert: null, caKey: null })));
  expect(new Set(authorities.map(({ certificate }) => certificate)).size).toBe(1);
  expect(statSync(join(caDir, 'ca-key.pem')).mode & 0o777).toBe(0o600);
  const { admin } = await scene({ https: { caDir } });
  expect((await admin.call('GET', '/ca.pem')).text).toBe(authorities[0].certificate);
  expect(authorities[0].certificate).not.toContain('KEY');
});

test('an RSA CA of your own signs, and one with the wrong key is refused', async () => {
  const [caCert, caKey] = ['cert.pem', 'key.pem'].map((name) => join(temporaryDirectory(), name));
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  writeFileSync(caKey, privateKey.export({ type: 'pkcs1', format: 'pem' }));
  writeFileSync(caCert, await authorityCertificate(privateKey, Date.now()));
  const { secure } = await httpsScene({ https: { intercept: ['*'], caCert, caKey } });
  expect((await secure({ ca: caCert })).authorized).toBe(true);
  writeFileSync(caKey, createPrivateKey((await originCertificate()).tls.key).export({ type: 'pkcs8', format: 'pem' }));
  await expect(scene({ https: { caCert, caKey } })).rejects.toThrow(`${caKey}: is not the key of ${caCert}`);
});

test('plain HTTP inside a tunnel is cached under its http: URL', async () => {
  const { proxy, admin, clock } = await httpsScene();
  const plain = await startOrigin({ now: clock.now });
  plain.handles(async (request, response) =>
    response.writeHead(200, FRESH).end(`<${request.method}${await text(request)}>`),
  );
  const connection = watched((await tunnelThrough(proxy.url, plain.authority)).socket);
  await connection.write('GE');
  await connection.write(
    'T /a HTTP/1.1\r\nHost: x\r\n\r\nGET /a HTTP/1.1\r\nHost: x\r\n\r\nPOST /b HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\n!',
  );
  expect(await connection.until('<POST!>')).toContain('ngcache; hit');
  expect(await admin.urls()).toEqual([`${plain.url}/a`]);
});

test.each(['client', 'server'])(
  'another protocol, in which the %s speaks first, is tunnelled blindly',
  async (first) => {
    const { proxy } = await httpsScene();
    const server = await listening(
      net.createServer((socket) => (first === 'server' ? socket.write('SSH-2.0') : socket.pipe(socket))),
    );
    const connection = watched((await tunnelThrough(proxy.url, server.authority)).socket);
    if (first === 'client') await connection.write('SSH-2.0');
    expect(await connection.until('SSH')).toBe('SSH-2.0');
  },
);

test('in a tunnel, any method is HTTP, and a line with another version is not', async () => {
  const { proxy } = await httpsScene();
  const plain = await listening(net.createServer((socket) => socket.once('data', () => socket.write(OK))));
  const [list, rtsp] = await Promise.all(
    [1, 2].map(async () => watched((await tunnelThrough(proxy.url, plain.authority)).socket)),
  );
  await list.write('LIST /a HTTP/1.1\r\nHost: x\r\n\r\n');
  await rtsp.write('OPTIONS * RTSP/1.0\r\n\r\n');
  expect(await list.until(/ok$/)).toContain('Cache-Status');
  expect(await rtsp.until(/ok$/)).toBe(OK);
});

test('a client that sends one word into a tunnel and stops still gets its answer', async () => {
  const { proxy } = await httpsScene();
  const server = await listening(net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket)));
  const { socket } = await tunnelThrough(proxy.url, server.authority);
  expect(await text(socket.end('hello'))).toBe('hello');
});

test('a client that is silent until the server has been dialled is still told apart by what it then says', async () => {
  const { proxy, origin } = await httpsScene();
  const echo = await listening(net.createServer({ allowHalfOpen: true }, (socket) => socket.pipe(socket)));
  const closing = net.createServer((socket) => socket.end());
  const gone = await listening(closing);
  const [late, other, offline] = await Promise.all(
    [origin, echo, gone].map(async ({ authority }) => (await tunnelThrough(proxy.url, authority)).socket),
  );
  await once(closing, 'connection');
  await eventually(() => expect([origin, echo, gone].map(({ sockets }) => sockets.size)).toEqual([1, 1, 0]));
  for (const socket of [late, offline])
    await once(tls.connect({ socket, host: '127.0.0.1', ca: readFileSync(proxy.caFile) }), 'secureConnect');
  await eventually(() => expect(origin.sockets.size).toBe(0));
  expect(await text(other.end('\0other'))).toBe('\0other');
});

test('a WebSocket works inside an intercepted tunnel', async () => {
  const { origin, secure } = await httpsScene();
  new WebSocketServer({ server: origin.server }).on('connection', (socket) =>
    socket.on('message', (message) => socket.send(message)),
  );
  const tunnel = await secure();
  const socket = new WebSocket(`ws://${origin.authority}/`, { createConnection: () => tunnel });
  socket.on('error', () => {}).on('open', () => socket.send('echo'));
  expect(String((await once(socket, 'message'))[0])).toBe('echo');
});

describe('HTTP/2', () => {
  const answer = async (stream) => ({ headers: (await once(stream, 'response'))[0], body: await buffer(stream) });

  test('bytes beyond ASCII in the path are escaped', async () => {
    const { origin, session } = await httpsScene();
    const client = await session();
    await answer(client.request({ ':method': 'PROPFIND', ':path': '/caf\xc3\xa9' }).end());
    expect([origin.lastRequest.method, origin.lastRequest.url]).toEqual(['PROPFIND', '/caf%C3%A9']);
  });

  test('streams interleave: one that is not read holds up no other', async () => {
    const { origin, session } = await httpsScene();
    const body = content(4 * MiB);
    origin.serves(body, { fields: { 'set-cookie': ['a=1', 'b=2'], 'content-language': ['en', 'de'] } });
    const client = await session();
    const stalled = client.request({ ':path': '/a' });
    await once(stalled, 'response');
    const answers = await Promise.all(
      ['/a', '/b', '/b', '/c'].map((path) => answer(client.request({ ':path': path }))),
    );
    for (const one of [...answers, { body: await buffer(stalled) }]) expect(one).toHaveBody(body);
    expect(answers[1].headers).toMatchObject({
      'set-cookie': ['a=1', 'b=2'],
      'content-language': 'en, de',
      via: '1.1 ngcache',
    });
    expect(origin.requests).toHaveLength(3);
  });

  test('uploads, split cookies, HEAD and trailers pass', async () => {
    const { origin, session } = await httpsScene();
    origin.handles((request, response) => (response.addTrailers({ 'x-sum': '7' }), request.pipe(response)));
    const client = await session();
    const body = content(3 * MiB);
    const upload = client.request({ ':method': 'POST', ':path': '/', cookie: ['a=1', 'b=2'] }).end(body);
    const trailers = once(upload, 'trailers');
    expect(await answer(upload)).toHaveBody(body);
    expect([(await trailers)[0]['x-sum'], origin.lastRequest.headers.cookie]).toEqual(['7', 'a=1; b=2']);
    expect((await answer(client.request({ ':method': 'HEAD', ':path': '/' }))).headers[':status']).toBe(200);
  });

  test('a cancelled download frees the origin, and a cancelled upload does not look whole to it', async () => {
    const { origin, session } = await httpsScene();
    origin.handles((request, response) => request.resume().method === 'GET' && response.write('start'));
    const client = await session();
    const download = client.request({ ':path': '/' });
    await once(download, 'data');
    download.close(http2.constants.NGHTTP2_CANCEL);
    await eventually(() => expect(origin.sockets.size).toBe(0));
    const upload = client.request({ ':method': 'PUT', ':path': '/' }).on('error', () => {});
    upload.write('half');
    await eventually(() => expect(origin.requests).toHaveLength(2));
    upload.destroy(new Error('cancelled'));
    await eventually(() => expect(origin.sockets.size).toBe(0));
    expect(origin.lastRequest.complete).toBe(false);
  });

  test('a cut body resets its stream and leaves the connection', async () => {
    const { origin, session } = await httpsScene();
    origin.serves(content(MiB), {
      etag: null,
      chunked: true,
      pace: (sent, { url }) => url === '/cut' && sent > 0 && 'break',
    });
    const client = await session();
    await expect(answer(client.request({ ':path': '/cut' }))).rejects.toThrow('NGHTTP2_INTERNAL_ERROR');
    expect(await answer(client.request({ ':path': '/whole' }))).toHaveBody(content(MiB));
  });

  test('streams are limited, and a client that keeps cancelling is sent away', async () => {
    const { origin, session } = await httpsScene({ limits: { http2Streams: 7, http2Resets: 3 } });
    origin.handles((_, response) => response.write('start'));
    const client = await session();
    const sentAway = new Promise((resolve) => client.on('goaway', resolve));
    for (let count = 0; count < 4; count++) {
      const stream = client.request({ ':path': '/' }).on('error', () => {});
      await once(stream, 'response');
      expect(client.remoteSettings.maxConcurrentStreams).toBe(7);
      stream.close(http2.constants.NGHTTP2_CANCEL);
    }
    expect(await sentAway).toBe(http2.constants.NGHTTP2_ENHANCE_YOUR_CALM);
  });
});

test('an HTTP/2 client that closes without a GOAWAY has left, and its upload is cut', async () => {
  const { origin, secure, admin } = await httpsScene();
  origin.handles((request) => request.on('error', () => {}).resume());
  const socket = await secure({ protocol: 'h2' });
  // Through a stream of our own, since node:http2 lets nobody else close its socket.
  const between = new Duplex({ read() {}, write: (bytes, _, done) => socket.write(bytes, () => done()) });
  socket.on('data', (bytes) => between.push(bytes));
  const client = http2.connect(origin.url, { createConnection: () => between }).on('error', () => {});
  afterTest(() => client.destroy());
  client
    .request({ ':method': 'POST', ':path': '/' })
    .on('error', () => {})
    .write('part');
  await eventually(() => expect(origin.requests).toHaveLength(1));
  socket.end();
  await eventually(async () => expect((await admin.stats()).connections).toBe(0));
  await eventually(() => expect(origin.lastRequest).toMatchObject({ destroyed: true, complete: false }));
});
