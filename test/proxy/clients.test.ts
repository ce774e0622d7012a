import { once } from 'node:events';
import { eventually, gate } from '../support/eventually';
import { MiB, OK, startRawOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const basic = (login) => `Basic ${Buffer.from(login, 'latin1').toString('base64')}`;

async function ask(proxy, line, fields = '') {
  const connection = await proxy.raw();
  await connection.write(`${line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n${fields}\r\n`);
  return connection.closed;
}

describe('a login in the URL', () => {
  test.each([
    ['ann:word@', '', basic('ann:word')],
    ['ann@b.test:w%2F%ff\xc3\xa9@', '', basic('ann@b.test:w/\xff\xc3\xa9')],
    ['token@', '', basic('token:')],
    ['@', '', undefined],
    ['ann:word@', 'Authorization: Bearer own\r\n', 'Bearer own'],
  ])('%j with %j reaches the origin as %s', async (login, fields, authorization) => {
    const { origin, proxy } = await scene();
    await ask(proxy, `GET http://${login}${origin.authority}/@scope/a?b@c`, fields);
    expect(origin.lastRequest.url).toBe('/@scope/a?b@c');
    expect([origin.lastRequest.headers.host, origin.lastRequest.headers.authorization]).toEqual([
      origin.authority,
      authorization,
    ]);
  });

  test('is a credential: its answer goes to nobody else on the connection, and it is never shown', async () => {
    const { origin, proxy, admin, logs } = await scene();
    const names = { [basic('ann:secret')]: 'ann', [basic('bob:secret')]: 'bob' };
    origin.handles(({ headers }, response) =>
      response.writeHead(200, FRESH).end(`<${names[headers.authorization] ?? 'nobody'}>`),
    );
    const connection = await proxy.raw();
    for (const login of ['ann:secret@', 'bob:secret@', 'ann:secret@', ''])
      await connection.write(`GET http://${login}${origin.authority}/ HTTP/1.1\r\nHost: x\r\n\r\n`);
    expect((await connection.until('<nobody>')).match(/<\w+>/g).join('')).toBe('<ann><bob><ann><nobody>');
    const shown = [
      await ask(proxy, `TRACE http://ann:secret@${origin.authority}/`, 'Max-Forwards: 0\r\n'),
      await ask(proxy, 'GET http://ann:secret@host.test:99999/'),
      await admin.get('/api/entry', { url: origin.url }),
      await admin.urls(),
    ];
    await eventually(() => expect(logs).toHaveLength(6));
    expect(JSON.stringify([shown, logs])).not.toMatch(new RegExp(`secret|${basic('ann:secret').slice(6, 18)}`));
  });
});

test('bytes that a URL cannot hold are escaped: for the origin, the key, the log and the admin API', async () => {
  const { origin, proxy, client, admin, logs } = await scene();
  origin.replies(FRESH, 'one');
  const escaped = '/caf%C3%A9%1B?q=%FF';
  expect(await ask(proxy, `GET ${origin.url}/caf\xc3\xa9\x1b?q=\xff`)).toMatch(/^HTTP\/1.1 200/);
  expect(await client.get(escaped)).toHaveBody('one');
  expect(origin.requests.map(({ url }) => url)).toEqual([escaped]);
  expect(await admin.urls()).toEqual([origin.url + escaped]);
  await eventually(() => expect(logs[0].url).toBe(origin.url + escaped));
});

test('a host name in UTF-8 is held against the access lists in its ASCII form', async () => {
  const { proxy } = await scene({ access: { deny: ['xn--caf-dma.test'] } }, { network: {} });
  expect(await ask(proxy, 'GET http://caf\xc3\xa9.test/')).toMatch(/^HTTP\/1.1 403[^]*xn--caf-dma\.test/);
});

test('any token is a method, and a rule for a method holds in every letter case', async () => {
  const origin = await startRawOrigin(() => OK);
  const { proxy } = await scene({ rules: [{ name: 'keep', match: { method: 'DELETE' }, deny: true }] });
  for (const method of ['LIST', 'X_1.V-TWO']) {
    expect(await ask(proxy, `${method} ${origin.url}/`)).toMatch(/ok$/);
    expect(origin.received).toContain(`${method} / HTTP/1.1`);
  }
  expect(await ask(proxy, `delete ${origin.url}/`)).toMatch(/^HTTP\/1.1 403/);
});

describe('an upload', () => {
  const put = (url, fields) => `PUT ${url}/ HTTP/1.1\r\nHost: x\r\n${fields}\r\n`;

  test.each(['close', 'keep-alive'])(
    'that is answered early is read to its end, for a client that listens only then (%s)',
    async (option) => {
      const { proxy, origin } = await scene({ rules: [{ name: 'no', match: { method: 'PUT' }, deny: true }] });
      const connection = await proxy.raw();
      connection.socket.pause();
      await connection.write(put(origin.url, `Connection: ${option}\r\nContent-Length: ${8 * MiB}\r\n`));
      await connection.write(Buffer.alloc(8 * MiB));
      await connection.write('OPTIONS * HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n');
      connection.socket.resume();
      const statuses = (await connection.closed).match(/(?<=HTTP\/1.1 )\d+/g);
      expect([statuses, connection.error]).toEqual([option === 'close' ? ['403'] : ['403', '200'], undefined]);
    },
  );

  test('that was expected and refused ends the connection, as its content may never come', async () => {
    const { proxy, origin } = await scene({ rules: [{ name: 'no', match: { method: 'PUT' }, deny: true }] });
    const connection = await proxy.raw();
    await connection.write(put(origin.url, 'Expect: 100-continue\r\nContent-Length: 9\r\n'));
    expect(await connection.closed).toMatch(/^HTTP\/1.1 403[^]*Connection: close/);
  });

  test('goes no faster than the origin reads, and that wait is not held against the client', async () => {
    const { proxy, origin } = await scene({ timeouts: { client: '300ms' } });
    const reading = gate();
    origin.handles(async (request, response) => {
      let length = 0;
      await reading.opened;
      request.on('data', (bytes) => (length += bytes.length)).on('end', () => response.end(`<${length}>`));
    });
    const [connection, silent] = [await proxy.raw(), await proxy.raw()];
    await connection.write(put(origin.url, `Content-Length: ${64 * MiB}\r\n`));
    const sent = connection.write(Buffer.alloc(64 * MiB));
    await eventually(() => expect(origin.requests).toHaveLength(1));
    await silent.write(put(origin.url, 'Content-Length: 1\r\n'));
    expect(await silent.closed).toMatch(/^HTTP\/1.1 408/);
    expect(connection.socket.writableLength).toBeGreaterThan(0);
    reading.open();
    await sent;
    await connection.until(`<${64 * MiB}>`);
  });

  test.each(['Content-Length: 9\r\n\r\nhalf', 'Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n'])(
    'that stops at %j never looks whole to the origin',
    async (rest) => {
      const { proxy, origin } = await scene();
      const outcome = new Promise((resolve) =>
        origin.handles((request) => once(request.resume(), 'end').then(resolve, resolve)),
      );
      const connection = await proxy.raw();
      await connection.write(`PUT ${origin.url}/ HTTP/1.1\r\nHost: x\r\n${rest}`);
      await eventually(() => expect(origin.requests).toHaveLength(1));
      connection.socket.end();
      expect(await connection.closed).toMatch(/^HTTP\/1.1 400[^]*the connection closed/);
      expect(await outcome).toMatchObject({ message: 'aborted' });
    },
  );
});
