import http from 'node:http';
import { afterTest } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { content, MiB, startRawOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const HEAD = 'HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n';
const CHUNKED = 'Transfer-Encoding: chunked\r\n\r\n';

describe.each(['GET', 'POST', 'DELETE'])('the answer to a %s', (method) => {
  test.each([
    ['lines that end in LF', 'HTTP/1.1 200 OK\nCache-Control: max-age=60\nContent-Length: 2\n\nok', {}],
    ['a space before a colon', `${HEAD}X-Frame : deny\r\nContent-Length: 2\r\n\r\nok`, { 'x-frame': 'deny' }],
    ['a folded field', `${HEAD}X-Long: a\r\n  b\r\nContent-Length: 2\r\n\r\nok`, { 'x-long': 'a b' }],
    ['a control byte', `${HEAD}X-Odd: a\x01b\r\nContent-Length: 2\r\n\r\nok`, { 'x-odd': 'a b' }],
    ['its length twice', `${HEAD}Content-Length: 2\r\nContent-Length: 2\r\n\r\nok`, { 'content-length': '2' }],
    ['spaces after a chunk size', `${HEAD}${CHUNKED}2  \r\nok\r\n0\r\n\r\n`, {}],
  ])('is repaired if it has %s', async (_, answer, headers) => {
    const origin = await startRawOrigin(() => answer);
    const { client } = await scene({}, { origin });
    for (let time = 0; time < 2; time++)
      expect(await client.send(method, '/')).toMatchObject({ status: 200, text: 'ok', headers });
  });

  test.each([
    ['a length beside chunks', `${HEAD}Content-Length: 1\r\n${CHUNKED}2\r\nok\r\n0\r\n\r\n`],
    ['a space after Content-Length', `${HEAD}Content-Length : 2\r\n\r\nok`],
    ['chunks that end in LF', `${HEAD}${CHUNKED}2\nok\n0\n\n`],
  ])('is passed on but not stored if it has %s, and its connection is dropped', async (_, answer) => {
    const origin = await startRawOrigin(() => answer);
    const { client, admin } = await scene({ cache: { record: true } }, { origin });
    expect(await client.send(method, '/')).toHaveBody('ok');
    expect(await admin.urls()).toEqual([]);
    await eventually(() => expect(origin.sockets.size).toBe(0));
  });
});

test('a 204 loses its length and its body, which is not taken for the next answer', async () => {
  const origin = await startRawOrigin(() => 'HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\nok');
  const { client } = await scene({}, { origin });
  for (let time = 0; time < 2; time++) {
    const { status, headers } = await client.get('/');
    expect([status, headers['content-length']]).toEqual([204, undefined]);
  }
});

test('a 413 and a reset in mid-upload reach the client every time', async () => {
  const origin = await startRawOrigin((_, socket) => {
    socket.pause().write('HTTP/1.1 413 Too Large\r\nContent-Length: 3\r\n\r\nbig', () => socket.destroy());
  });
  const { client } = await scene({}, { origin });
  const body = Buffer.alloc(8 * MiB);
  for (let time = 0; time < 20; time++)
    expect(await client.send('POST', '/', {}, body)).toMatchObject({ status: 413, text: 'big' });
});

test("a 304 whose tag lacks the coding's suffix validates", async () => {
  const { origin, client, clock } = await scene();
  origin.replies({ ...FRESH, etag: '"1-gzip"', 'content-encoding': 'gzip' }, content(10));
  await client.get('/');
  clock.advance(4_000_000);
  origin.replies(304, { etag: '"1"' });
  expect(await client.get('/')).toHaveBody(content(10));
  expect(origin.requests).toHaveLength(2);
});

test.each(['NTLM', 'Negotiate'])('a login by %s stays with the client connection that made it', async (scheme) => {
  const { origin, client } = await scene({ rules: [{ match: {}, ttl: '1h' }] });
  origin.handles(({ headers, socket }, response) => {
    socket.user = headers.authorization?.slice(scheme.length + 1) ?? socket.user;
    if (socket.user) response.writeHead(200, { 'cache-control': 'public, max-age=60' }).end(socket.user);
    else response.writeHead(401, { 'www-authenticate': scheme }).end();
  });
  const agents = [0, 1, 2].map(() => new http.Agent({ keepAlive: true, maxSockets: 1 }));
  afterTest(() => agents.forEach((agent) => agent.destroy()));
  const [ann, bob, guest] = agents.map((agent) => client.with({ agent }));
  await ann.get('/', { authorization: `${scheme} ann` });
  await bob.get('/', { authorization: `${scheme} bob` });
  for (const method of ['GET', 'POST', 'GET']) {
    expect([(await ann.send(method, '/')).text, (await bob.send(method, '/')).text]).toEqual(['ann', 'bob']);
    expect(await guest.send(method, '/')).toMatchObject({
      status: 401,
      headers: { 'proxy-support': 'Session-Based-Authentication' },
    });
  }
  agents[0].destroy();
  await eventually(() => expect([...origin.sockets].flatMap(({ user }) => user ?? [])).toEqual(['bob']));
});
