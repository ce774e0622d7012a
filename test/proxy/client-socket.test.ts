import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { ClientSocket, LARGEST_JOINED } from '../../proxy/listener/client-socket';
import { afterTest } from '../support/cleanup';
import { eventually, gate } from '../support/eventually';
import { content, KiB, listening, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const NO_BYTES = Buffer.alloc(0);
const get = (origin, path, fields = '') => `GET ${origin.url}${path} HTTP/1.1\r\nHost: x\r\n${fields}\r\n`;

afterEach(() => jest.restoreAllMocks());

/** Both ends of `count` connections. */
async function pairs(count = 1) {
  const server = net.createServer({ pauseOnConnect: true });
  const { port } = await listening(server);
  const all = [];
  while (all.length < count) {
    const client = net.connect(port, '127.0.0.1').on('error', () => {});
    const [accepted] = await once(server, 'connection');
    const socket = ClientSocket.replacing(accepted);
    afterTest(() => [client, socket].forEach((end) => end.destroy()));
    all.push({ client, socket });
  }
  return all;
}

describe('the outbox', () => {
  test.each(['end', 'destroySoon', 'destroy'])('keeps the order of writes, and is sent before %s', async (close) => {
    const [{ client, socket }] = await pairs();
    expect(socket.writeSoon('a', '\xe9', Buffer.from('c'), 'd')).toBe(true);
    socket.write('e');
    socket.writeSoon('f', '', NO_BYTES, '');
    socket.writeSoon('', '', NO_BYTES, 'g');
    socket[close]();
    expect((await buffer(client)).toString('latin1')).toBe('a\xe9cdefg');
  });

  test('gives each client its own bytes when one turn fills it twice', async () => {
    const all = await pairs(70);
    const bodies = all.map((_, index) => content(LARGEST_JOINED - index, index));
    all.forEach(({ socket }, index) => expect(socket.writeSoon('', '', bodies[index], '')).toBe(true));
    for (const [index, { client, socket }] of all.entries())
      expect((await buffer((socket.end(), client))).equals(bodies[index])).toBe(true);
  });

  test('is not where the rest waits for a client that does not read', async () => {
    const [slow, other] = await pairs(2);
    const sent = [];
    for (let piece; slow.socket.writeSoon('', '', (piece = content(16_001, sent.length)), '');) sent.push(piece);
    expect(slow.socket.writableLength).toBeGreaterThan(0);
    other.client.resume();
    for (let time = 0; time < 70; time++) other.socket.writeSoon('', '', Buffer.alloc(LARGEST_JOINED, 'x'), '');
    slow.socket.end();
    expect((await buffer(slow.client)).equals(Buffer.concat(sent))).toBe(true);
  });

  test('reaches the others when one client has reset its connection', async () => {
    const [gone, other] = await pairs(2);
    const closed = new Promise((resolve) => gone.socket.on('error', () => {}).on('close', resolve));
    gone.client.resetAndDestroy();
    for (const { socket } of [gone, other]) socket.writeSoon('answer', '', NO_BYTES, '');
    expect(String(await once(other.client, 'data'))).toBe('answer');
    await closed;
  });

  test('is sent while a program that embeds the proxy fakes the timers', async () => {
    const [{ client, socket }] = await pairs();
    // Whatever an earlier test left waiting is sent by then.
    await new Promise((resolve) => setImmediate(resolve));
    jest.spyOn(globalThis, 'setImmediate').mockImplementation(() => undefined);
    socket.writeSoon('answer', '', NO_BYTES, '');
    expect(String(await once(client, 'data'))).toBe('answer');
  });
});

describe.each([
  ['with the handle taken over', true],
  ['where the handle cannot be taken over', false],
])('%s', (_, canTakeOver) => {
  /** A scene, and the proxy's ends of its client connections. */
  async function watchedScene(config) {
    const { replacing } = ClientSocket;
    const sockets = [];
    jest.spyOn(ClientSocket, 'replacing').mockImplementation((accepted) => {
      if (!canTakeOver) accepted._handle.useUserBuffer = undefined;
      sockets.push(replacing(accepted));
      return sockets.at(-1);
    });
    const parts = await scene(config);
    parts.origin.handles(async (request, response) =>
      response.writeHead(200, FRESH).end(`<${request.url}${await buffer(request)}>`),
    );
    return { ...parts, sockets };
  }

  test('requests that come in pieces, between those of others, stay apart', async () => {
    const { origin, proxy, sockets } = await watchedScene();
    const [first, second] = [await proxy.raw(), await proxy.raw()];
    const post = `POST ${origin.url}/post HTTP/1.1\r\nHost: x\r\nContent-Length: 4\r\n\r\n:abc`;
    const text = get(origin, '/one') + post + get(origin, '/two');
    for (const [index, piece] of text.match(/[^]{1,43}/g).entries()) {
      await first.write(piece);
      await second.write(get(origin, `/other${index}`));
      await second.until(`</other${index}>`);
    }
    expect((await first.until('</two>')).match(/<.*?>/g)).toEqual(['</one>', '</post:abc>', '</two>']);
    expect(sockets.map((socket) => socket instanceof ClientSocket)).toEqual([canTakeOver, canTakeOver]);
  });

  test('a client that pipelines is read no faster than it is answered', async () => {
    const { origin, proxy, sockets } = await watchedScene();
    const reached = gate();
    origin.handles((_, response) => (origin.requests.length < 20 ? response.end() : reached.open()));
    const { socket } = await proxy.raw();
    socket.write(get(origin, '/').repeat(MiB / 16));
    await reached.opened;
    expect(sockets[0].bytesRead).toBeLessThan(512 * KiB);
  });

  test('a client that has stopped sending gets its answers', async () => {
    const { origin, proxy, client } = await watchedScene();
    await client.get('/hit');
    await eventually(async () => expect((await client.get('/hit')).cacheStatus).toMatch(/; hit/));
    const connection = await proxy.raw();
    connection.socket.end(get(origin, '/hit').repeat(3));
    expect((await connection.closed).match(/<.*?>/g)).toHaveLength(3);
  });

  test('bytes that come with a CONNECT reach the origin', async () => {
    const { origin, proxy } = await watchedScene();
    const connection = await proxy.raw();
    await connection.write(`CONNECT ${origin.authority} HTTP/1.1\r\n\r\nGET /early HTTP/1.1\r\nHost: x\r\n\r\n`);
    await connection.until(/^HTTP\/1.1 200 Connection Established.*<\/early>/s);
  });

  test('a client over the limit is told so, and one that resets frees its place', async () => {
    const { proxy, client, sockets } = await watchedScene({ limits: { connections: 1 } });
    const first = await proxy.raw();
    expect(await (await proxy.raw()).closed).toContain('limits.connections');
    first.socket.resetAndDestroy();
    await eventually(() => expect(sockets.map((socket) => socket.closed)).toEqual([true, true]));
    await eventually(async () => expect(await client.get('/')).toHaveBody('</>'));
  });
});

test('an answer that waits in the outbox at shutdown is sent', async () => {
  const { origin, proxy } = await scene();
  origin.replies(FRESH, 'last');
  const { writeSoon } = ClientSocket.prototype;
  let closing;
  jest.spyOn(ClientSocket.prototype, 'writeSoon').mockImplementation(function (...parts) {
    if (parts[2].includes('last')) queueMicrotask(() => (closing = proxy.instance.close(5000)));
    return writeSoon.apply(this, parts);
  });
  const connection = await proxy.raw();
  await connection.write(get(origin, '/'));
  expect(await connection.closed).toMatch(/\r\n\r\nlast$/);
  await closing;
});
