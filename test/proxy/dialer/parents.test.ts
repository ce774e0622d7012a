import net from 'node:net';
import { fakeNetwork } from '../../support/network';
import { listening, OK } from '../../support/origin';
import { scene } from '../../support/scene';

const GRANTED = '\x05\x00\x00\x01\x00\x00\x00\x00\x00\x00';

/** A parent that gives the next of `answers` to each message, and closes when it has none left. */
async function behind(prefix, answers, config = {}) {
  const heard = [];
  const parent = await listening(
    net.createServer((socket) =>
      socket.on('data', (bytes) => {
        const answer = answers[heard.push(bytes.toString('latin1')) - 1];
        if (answer === undefined) socket.end();
        else socket.write(answer, 'latin1');
      }),
    ),
  );
  const network = fakeNetwork({ 'site.test': '127.0.0.2', 'both.test': ['::1', '127.0.0.2'] });
  return {
    heard,
    network,
    ...(await scene({ ...config, upstream: { proxy: prefix + parent.authority } }, { network })),
  };
}

test('socks5h leaves the name to the parent, and the login goes no further', async () => {
  const { client, heard, network } = await behind('socks5h://ann:p%40ss@', ['\x05\x02', '\x01\x00', GRANTED, OK]);
  expect(await client.get('http://site.test/a')).toHaveBody('ok');
  expect(heard.slice(0, 3)).toEqual(['\x05\x02\x00\x02', '\x01\x03ann\x04p@ss', '\x05\x01\x00\x03\x09site.test\x00P']);
  expect(heard[3]).toMatch(/^GET \/a HTTP\/1.1\r\n(?![^]*authorization)/i);
  expect(network.lookups).toEqual([]);
});

test('socks5 sends one address after another, and only those that are allowed', async () => {
  const answers = ['\x05\x00', '\x05\x03', '\x05\x00', GRANTED, OK];
  const open = await behind('socks5://', answers);
  expect(await open.client.get('http://both.test/')).toHaveBody('ok');
  expect([open.heard[1], open.heard[3]]).toEqual([
    `\x05\x01\x00\x04${'\x00'.repeat(15)}\x01\x00P`,
    '\x05\x01\x00\x01\x7f\x00\x00\x02\x00P',
  ]);
  const closed = await behind('socks5://', answers, { access: { deny: ['127.0.0.2'] } });
  expect([(await closed.client.get('http://site.test/')).status, closed.heard]).toEqual([403, []]);
});

test.each([
  ['socks5h://', ['\x05\x00', '\x05\x00\x00\x03\x02ab\x00\x00hello']],
  ['socks5h://', ['\x05\x00', `\x05\x00\x00\x04${'\x00'.repeat(18)}hello`]],
  ['http://', ['HTTP/1.0 200 OK\nX : y\nContent-Length: 3\n\nhello']],
  ['http://', ['HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nhello']],
])('what an origin says first survives the answer of %s %j', async (prefix, answers) => {
  const { proxy } = await behind(prefix, answers);
  const connection = await proxy.raw();
  await connection.write('CONNECT site.test:22 HTTP/1.1\r\nHost: site.test:22\r\n\r\n');
  expect(await connection.until(/hello$/)).toMatch(/^HTTP\/1.1 200 [^]*\r\n\r\nhello$/);
});

test.each([
  ['socks5h://', ['\x05\xff'], 'wants a login'],
  ['socks5h://ann:secret@', ['\x05\x02', '\x01\x01'], 'refused the user name and password'],
  ['socks5h://ann:secret@', ['\x05\x00', '\x05\x05'], 'site.test:443: the connection was refused'],
  ['socks5h://ann:secret@', ['\x05\x00', '\x05\x02'], 'its rules do not allow'],
  ['socks5h://ann:secret@', ['HTTP/1.1 400 Bad Request\r\n\r\n'], 'does not speak SOCKS5'],
  ['socks5h://ann:secret@', [], 'closed the connection'],
  ['http://ann:secret@', ['SSH-2.0-server\r\n'], 'answer to CONNECT is not valid HTTP'],
  ['http://ann:secret@', ['HTTP/1.1 403 No\r\nContent-Length: 99\r\n\r\n'], 'answered 403'],
])('%s that answers %j is a 502 that says "%s"', async (prefix, answers, cause) => {
  const { client, logs } = await behind(prefix, answers);
  const response = await client.get('https://site.test/');
  expect(response).toMatchObject({ status: 502, text: expect.stringContaining(cause) });
  expect(JSON.stringify([response.text, response.headers, logs])).not.toContain('secret');
});
