import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { WebSocket, WebSocketServer } from 'ws';
import { tunnelThrough } from '../support/client';
import { eventually } from '../support/eventually';
import { content, listening, MiB } from '../support/origin';
import { scene } from '../support/scene';

test('a tunnel carries bytes both ways, and the origin can answer after the client has finished', async () => {
  const server = net.createServer({ allowHalfOpen: true }, (socket) => {
    const chunks = [];
    socket.on('data', (chunk) => chunks.push(chunk)).on('end', () => socket.end(Buffer.concat(chunks)));
  });
  const { authority } = await listening(server);
  const { proxy, logs } = await scene();
  const { status, socket } = await tunnelThrough(proxy.url, authority);
  const bytes = content(5 * MiB);
  expect(status).toBe(200);
  expect((await buffer(socket.end(bytes))).equals(bytes)).toBe(true);
  await eventually(() =>
    expect(logs.at(-1)).toMatchObject({ result: 'tunnel', method: 'CONNECT', bytes: bytes.length }),
  );
});

test('the client can go on sending after the origin has finished, and early bytes are not lost', async () => {
  let heard = '';
  const server = net.createServer({ allowHalfOpen: true }, (socket) =>
    socket.end('bye').on('data', (bytes) => (heard += bytes)),
  );
  const { authority } = await listening(server);
  const connection = await (await scene()).proxy.raw({ allowHalfOpen: true });
  await connection.write(`CONNECT ${authority} HTTP/1.1\r\nHost: ${authority}\r\n\r\nearly `);
  await once(connection.socket, 'end');
  await connection.write('late');
  await eventually(() => expect(heard).toBe('early late'));
  expect(connection.text).toMatch(/\r\n\r\nbye$/);
});

test('a client that resets its tunnel frees the origin, and a tunnel that cannot open says why', async () => {
  const origin = await listening(net.createServer({ allowHalfOpen: true }, (socket) => socket.resume()));
  const { proxy } = await scene();
  const { socket } = await tunnelThrough(proxy.url, origin.authority);
  await eventually(() => expect(origin.sockets.size).toBe(1));
  socket.resetAndDestroy();
  await eventually(() => expect(origin.sockets.size).toBe(0));
  origin.stop();
  expect((await tunnelThrough(proxy.url, origin.authority)).headers['proxy-status']).toContain('connection_refused');
});

test('a WebSocket upgrade is relayed, without the proxy credentials', async () => {
  const { origin, proxy } = await scene();
  let asked;
  new WebSocketServer({ server: origin.server }).on('connection', (socket, request) => {
    asked = request;
    socket.send('hello');
    socket.on('message', (message) => socket.send(`echo ${message}`));
  });
  const socket = new WebSocket(proxy.url.replace('http', 'ws'), {
    headers: { 'Proxy-Authorization': 'Basic eDp5' },
    finishRequest: (request) => Object.assign(request, { path: `${origin.url}/a//b` }).end(),
  });
  expect(String(await once(socket, 'message').then(([message]) => message))).toBe('hello');
  socket.send('one');
  expect(String(await once(socket, 'message').then(([message]) => message))).toBe('echo one');
  expect([asked.url, asked.headers['proxy-authorization']]).toEqual(['/a//b', undefined]);
  socket.terminate();
  await eventually(() => expect(origin.sockets.size).toBe(0));
});

test("an upgrade that the origin declines gets the origin's answer", async () => {
  const { origin, client } = await scene();
  origin.handles((_, response) => {
    response.writeHead(426).write('no ');
    response.end('thanks');
  });
  expect(await client.get('/', { connection: 'Upgrade', upgrade: 'websocket' })).toMatchObject({
    status: 426,
    text: 'no thanks',
  });
});
