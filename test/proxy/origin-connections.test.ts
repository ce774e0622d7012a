import tls from 'node:tls';
import { originCertificate } from '../support/certificates';
import { eventually } from '../support/eventually';
import { content, listening, MiB, OK, startRawOrigin } from '../support/origin';
import { scene } from '../support/scene';

const HEAD = 'HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n';

test('a reset that arrives with the last bytes cuts a body that has no length', async () => {
  const origin = await startRawOrigin(() => `${HEAD}\r\npart`);
  const { client, admin } = await scene({}, { origin });
  const response = await client.open('/');
  await response.receive(4);
  for (const socket of origin.sockets) {
    socket.write('more');
    socket.resetAndDestroy();
  }
  await expect(response.finish()).rejects.toThrow('cut');
  expect(await admin.urls()).toEqual([]);
});

test('over TLS, such a body is not stored', async () => {
  const { caFile, tls: identity } = await originCertificate();
  let secure;
  const server = tls.createServer(identity, (socket) => {
    secure = socket.on('error', () => {}).once('data', () => socket.write(`${HEAD}\r\npart`));
  });
  const origin = await listening(server);
  const { client, admin } = await scene({ upstream: { ca: caFile } });
  const response = await client.open(`https://${origin.authority}/`);
  await response.receive(4);
  secure.write('more');
  for (const socket of origin.sockets) socket.resetAndDestroy();
  await response.finish().catch(() => {});
  expect(await admin.urls()).toEqual([]);
});

test('a 413 without a length is whole although a reset ends it', async () => {
  const origin = await startRawOrigin((_, socket) => {
    socket.write('HTTP/1.0 413 Too Large\r\n\r\ntoo large');
    socket.resetAndDestroy();
  });
  const { client } = await scene({}, { origin });
  for (const size of [1, MiB, 8 * MiB])
    expect(await client.send('PUT', '/', {}, content(size))).toMatchObject({ status: 413, text: 'too large' });
});

test('what follows the end of a response is dropped with its connection', async () => {
  const origin = await startRawOrigin(() => 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nokay');
  const { client } = await scene({}, { origin });
  for (const path of ['/a', '/b']) expect(await client.get(path)).toHaveBody('ok');
  expect(origin.connections).toBe(2);
});

test.each(['GET', 'DELETE'])("the unread content of a %s does not become another's request", async (method) => {
  const origin = await startRawOrigin((head) => `${HEAD}Content-Length: 2\r\n\r\n${head.split(' ')[1]}`);
  const { client } = await scene({}, { origin });
  const body = 'GET /x HTTP/1.1\r\nRest: ';
  await client.send(method, '/a', { 'content-length': body.length }, body);
  expect((await client.get('/b')).text).toBe('/b');
});

test('a 408 is passed on only from a new connection', async () => {
  const timeout = 'HTTP/1.1 408 Timeout\r\nConnection: close\r\nContent-Length: 0\r\n\r\n';
  const origin = await startRawOrigin((_, __, number) => (number === 1 || number === 3 ? timeout : OK));
  const { client } = await scene({}, { origin });
  for (const status of [408, 200, 200]) expect((await client.get('/')).status).toBe(status);
});

describe('with a parent', () => {
  const withParent = ({ authority }) => ({ upstream: { proxy: `http://ann:secret@${authority}` } });

  test('that a reload brings, its password goes to no origin that a client has logged in to', async () => {
    const [origin, parent] = [await startRawOrigin(() => OK), await startRawOrigin(() => OK)];
    const { proxy } = await scene({}, { origin });
    const connection = await proxy.raw();
    const request = `GET ${origin.url}/ HTTP/1.1\r\nHost: a\r\nAuthorization: NTLM abc\r\n\r\n`;
    await connection.write(request);
    await connection.until(/ok$/);
    await proxy.reload(withParent(parent));
    await connection.write(request);
    await connection.until(/ok[^]*ok$/);
    expect(origin.received).not.toMatch(/proxy-authorization/i);
    expect(parent.heads).toHaveLength(1);
  });

  test('that a reload takes away, a request that is sent again still goes to it', async () => {
    const origin = await startRawOrigin(() => OK);
    const parent = await startRawOrigin((_, __, number) => (number === 2 ? undefined : OK));
    const { proxy, client } = await scene(withParent(parent), { origin });
    await client.get('/');
    const answer = client.get('/');
    await eventually(() => expect(parent.heads).toHaveLength(2));
    await proxy.reload({ upstream: {} });
    for (const socket of parent.sockets) socket.end();
    expect((await answer).text).toBe('ok');
    expect(origin.received).toBe('');
  });

  test.each([
    ['', undefined],
    ['Proxy-Support: Session-Based-Authentication\r\nConnection: Proxy-Support\r\n', 'Session-Based-Authentication'],
  ])('a login by NTLM is invited only if the parent keeps it apart too (%#)', async (fields, support) => {
    const parent = await startRawOrigin(
      () => `HTTP/1.1 401 No\r\nWWW-Authenticate: NTLM\r\n${fields}Content-Length: 0\r\n\r\n`,
    );
    const { client } = await scene(withParent(parent));
    expect((await client.get('/')).headers['proxy-support']).toBe(support);
  });
});
