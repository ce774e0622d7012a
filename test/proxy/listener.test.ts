import fc from 'fast-check';
import { setImmediate as turn } from 'node:timers/promises';
import { eventually } from '../support/eventually';
import { fakeNetwork } from '../support/network';
import { content, KiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const ODD_TEXT = fc.constantFrom(
  '\r',
  '\n',
  '\r\n',
  '\r\n ',
  ' ',
  '\t',
  ':',
  '\0',
  '\x7f',
  '\xa0',
  '\xff',
  ',',
  '"',
  '#',
  '%',
  '/',
  '@',
  '[',
  ']',
  '?',
  'x',
  '0',
);
const FIELD = fc.constantFrom(
  'Accept: */*',
  'X-Odd:\t caf\xe9 ',
  'X-Empty:',
  'Accept-Encoding: gzip',
  'Connection: keep-alive',
  'Connection: close',
  'Connection: close ',
  'Connection: x-odd',
  'Proxy-Connection: Keep-Alive',
  'Proxy-Connection: close',
  'Content-Length: 0',
  'Transfer-Encoding: chunked',
  'Upgrade: h2c',
  'Host: twice',
  'Range: bytes=1-2',
  'If-None-Match: "a"',
  'Cache-Control: no-cache',
  'Cache-Control: only-if-cached',
);

/** Mostly valid requests, some with a few bytes inserted, replaced or removed. */
function requests(origin) {
  const whole = fc
    .tuple(
      fc.constantFrom('GET', 'GET', 'GET', 'HEAD', 'OPTIONS'),
      fc.constantFrom(origin, origin, origin, '', 'http://denied.test', 'http://[::1]:1'),
      fc.constantFrom('/small', '/large', '/varied', '/private', '/small?a=b&c', "/a//b/{x}'"),
      fc.array(FIELD, { maxLength: 3 }),
    )
    .map(
      ([method, base, path, fields]) =>
        `${method} ${base}${path} HTTP/1.1\r\nHost: x\r\n${fields.map((field) => `${field}\r\n`).join('')}\r\n`,
    );
  const mutation = fc.record({ at: fc.nat(), removed: fc.nat(1), inserted: fc.option(ODD_TEXT, { nil: '' }) });
  const mutate = (text, { at, removed, inserted }) =>
    text.slice(0, at % text.length) + inserted + text.slice((at % text.length) + removed);
  return fc
    .tuple(whole, fc.oneof(fc.constant([]), fc.array(mutation, { maxLength: 3 })))
    .map(([text, mutations]) => mutations.reduce(mutate, text));
}

test('pipelined requests get the same answers wherever they are split', async () => {
  const { origin, proxy, client } = await scene({ access: { deny: ['denied.test'] } }, { network: fakeNetwork() });
  // Only the origin may be dialled, whatever a mutation makes of the port.
  await proxy.reload({ access: { allow: [origin.authority] } });
  origin.handles(({ url }, response) => {
    const body = Buffer.from(content(url === '/large' ? 20 * KiB : 5, url).toString('hex'));
    const isKept = ['/small', '/large', '/varied'].includes(url);
    const fields = isKept
      ? { ...FRESH, ...(url === '/varied' && { vary: 'x-never' }) }
      : { 'cache-control': 'private' };
    response.writeHead(200, { ...fields, etag: '"a"', 'content-length': body.length }).end(body);
  });
  for (const path of ['/small', '/large', '/varied']) await client.get(path);

  const LAST = 'OPTIONS * HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n';
  const converse = async (pieces) => {
    const connection = await proxy.raw();
    for (const piece of pieces) await connection.write(piece).then(turn);
    // Ends a head that a mutation left open, and then the connection.
    await connection.write(`\r\n\r\n0\r\n\r\n${LAST}`);
    return connection.closed;
  };
  const property = fc.asyncProperty(
    // Whether a broken body is noticed before or after the answer depends on when it arrives.
    fc.array(
      requests(origin.url).filter((text) => !/transfer-encoding/i.test(text)),
      { minLength: 1, maxLength: 3 },
    ),
    fc.nat(),
    async (texts, at) => {
      const all = texts.join('');
      expect(await converse([all.slice(0, at % all.length), all.slice(at % all.length)])).toEqual(
        await converse([all]),
      );
    },
  );
  await fc.assert(property);
}, 1_800_000);

test('a request whose body goes wrong after its answer gets that one answer and a closed connection', async () => {
  const { proxy } = await scene();
  const connection = await proxy.raw();
  await connection.write('OPTIONS * HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n');
  await connection.until('\r\n\r\n');
  await connection.write('no chunk\r\n');
  expect((await connection.closed).match(/HTTP\/1\.1 \d+/g)).toEqual([expect.stringMatching(/ 20\d$/)]);
});

test.each(['Transfer-Encoding: c\xffhunked\r\n\r\n', 'Transfer-Encoding: chunked\r\n\r\nno chunk\r\n'])(
  'a pipelined request that breaks at %j gets its 400 after the answers before it',
  async (rest) => {
    const { origin, proxy } = await scene();
    origin.replies(FRESH, 'one');
    const connection = await proxy.raw();
    const start = `POST ${origin.url}/ HTTP/1.1\r\nHost: x\r\n`;
    await connection.write(`${start}\r\n${start}${rest}`);
    expect(await connection.closed).toMatch(/^HTTP\/1.1 200 [^]*one[^]*HTTP\/1.1 400 [^]*not valid HTTP/);
    expect(origin.requests).toHaveLength(1);
  },
);

test('Age moves on in the hits of one connection', async () => {
  const { origin, proxy, clock } = await scene();
  origin.replies(FRESH, 'one');
  const connection = await proxy.raw();
  for (const age of [undefined, 1, 2, 2, 10, 1000]) {
    clock.advance(age ? 1000 * age - (clock.now() - Date.UTC(2030, 0, 1)) : 0);
    connection.text = '';
    await connection.write(`GET ${origin.url}/ HTTP/1.1\r\nHost: x\r\n\r\n`);
    await connection.until(/one$/);
    if (age)
      expect(connection.text).toMatch(
        new RegExp(`^HTTP/1.1 200 OK\r\n[^]*\r\nAge: ${age}\r\n[^]*ttl=${3600 - age}\r\n\r\none$`),
      );
  }
});

test('a client that pipelines and does not read is not buffered for, and gets right bytes when it does', async () => {
  const { origin, proxy, client, admin, clock } = await scene();
  const body = content(100 * KiB).toString('hex');
  origin.replies(FRESH, body);
  for (let round = 0; round < 3; round++) await client.get('/');
  const connection = await proxy.raw();
  connection.socket.pause();
  await connection.write(`GET ${origin.url}/ HTTP/1.1\r\nHost: x\r\n\r\n`.repeat(200));
  await eventually(async () => expect((await admin.stats()).requests).toBeGreaterThan(4));
  clock.advance(100_000);
  await client.get('/');
  expect((await admin.stats()).requests).toBeLessThan(100);
  await connection.write('OPTIONS * HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n');
  connection.socket.resume();
  const responses = (await connection.closed).split('HTTP/1.1 200 OK\r\n').slice(1, -1);
  expect(
    responses.filter((response) => /Age: (0|100)\r\n/.test(response) && response.endsWith(`\r\n\r\n${body}`)),
  ).toHaveLength(200);
});
