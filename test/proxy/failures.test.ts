import { Socket } from 'node:net';
import { systemNetwork } from '../../proxy/upstream/dialer/network';
import { tunnelThrough } from '../support/client';
import { eventually } from '../support/eventually';
import { OK, startRawOrigin } from '../support/origin';
import { scene } from '../support/scene';

const failure = ({ status, headers }) => [status, /error=(\w+)/.exec(headers['proxy-status'])?.[1]];

describe.each(['GET', 'POST'])('a %s names the cause when', (method) => {
  test('the name does not resolve', async () => {
    const resolve = () => Promise.reject(Object.assign(new Error('no'), { code: 'ENOTFOUND' }));
    const response = await (await scene({}, { network: { resolve } })).client.send(method, 'http://nowhere.test/');
    expect(failure(response)).toEqual([502, 'dns_error']);
    expect(response.text).toContain('nowhere.test cannot be resolved (ENOTFOUND)');
    expect(response.headers).toMatchObject({ via: '1.1 ngcache', 'cache-status': expect.stringMatching(/^ngcache/) });
  });

  test.each([
    ['the resolver hangs', { resolve: () => new Promise(() => {}) }, 'dns_timeout'],
    ['connecting hangs', { resolve: async () => ['127.0.0.1'], connect: () => new Socket() }, 'connection_timeout'],
  ])('%s', async (_, network, type) => {
    const { client } = await scene({ timeouts: { connect: '20ms' } }, { network });
    expect(failure(await client.send(method, 'http://slow.test/'))).toEqual([504, type]);
  });

  test('the connection is refused', async () => {
    const { origin, client } = await scene();
    origin.stop();
    expect(failure(await client.send(method, '/'))).toEqual([502, 'connection_refused']);
  });

  test('the origin does not speak TLS', async () => {
    const { origin, client } = await scene();
    expect(failure(await client.send(method, `https://${origin.authority}/`))).toEqual([502, 'tls_protocol_error']);
  });

  test.each([
    ['is silent', () => '', [504, 'http_response_timeout']],
    ['hangs up', (_, socket) => socket.end(), [502, 'connection_terminated']],
    ['does not speak HTTP', () => 'SSH-2.0\r\n', [502, 'http_protocol_error']],
    [
      'sends a huge head',
      () => `HTTP/1.1 200 OK\r\nX: ${'x'.repeat(70_000)}\r\n\r\n`,
      [502, 'http_response_header_section_size'],
    ],
  ])('the origin %s', async (_, respond, expected) => {
    const origin = await startRawOrigin(respond);
    const { client } = await scene({ timeouts: { origin: expected[0] === 504 ? '50ms' : '1min' } });
    expect(failure(await client.send(method, `${origin.url}/`))).toEqual(expected);
    expect(origin.heads).toHaveLength(1);
  });
});

test.each([
  ['GET', undefined, 200],
  ['PUT', 'content', 200],
  ['DELETE', undefined, 200],
  ['POST', 'content', 502],
])('a %s that meets a dead pooled connection is retried once if it is idempotent', async (method, body, status) => {
  const origin = await startRawOrigin((_, socket, number) => (number === 2 ? socket.resetAndDestroy() : OK));
  const { client } = await scene();
  await client.send(method, `${origin.url}/`, {}, body);
  expect((await client.send(method, `${origin.url}/`, {}, body)).status).toBe(status);
  expect(origin.heads).toHaveLength(status === 200 ? 3 : 2);
  if (body && status === 200) expect(origin.received.endsWith(`\r\n\r\n${body}`)).toBe(true);
});

test('the second address of a name is tried when the first does not answer', async () => {
  const network = {
    resolve: async () => ['::1', '127.0.0.1'],
    connect: (address, port) => (address === '::1' ? new Socket() : systemNetwork.connect(address, port)),
  };
  const { origin, client } = await scene({}, { network });
  origin.replies({}, 'ok');
  expect(await client.get(`http://both.test:${origin.port}/`)).toHaveBody('ok');
});

test('a request for the proxy itself, or one that has been through it, is refused as a loop', async () => {
  const { origin, client, proxy } = await scene();
  expect(failure(await client.get(`${proxy.url}/`))).toEqual([502, 'proxy_loop_detected']);
  expect(failure(await tunnelThrough(proxy.url, new URL(proxy.url).host))).toEqual([502, 'proxy_loop_detected']);
  await client.get('/');
  expect(failure(await client.get('/', { via: origin.lastRequest.headers.via }))).toEqual([502, 'proxy_loop_detected']);
});

test.each([
  ['GET / HTTP/1.1\r\nHost: x\r\n\r\n', 'This is a proxy'],
  ['GET ftp://host.test/ HTTP/1.1\r\nHost: x\r\n\r\n', 'not an absolute http: or https: URL'],
  ['GET http://me:secret/1@host.test/ HTTP/1.1\r\nHost: x\r\n\r\n', 'not escaped'],
  ['GET ftp://me:secret@host.test/ HTTP/1.1\r\nHost: x\r\n\r\n', '"ftp://host.test/" is not'],
  ['CONNECT me:secret@host.test:443 HTTP/1.1\r\n\r\n', 'must not contain credentials'],
  ['GET http://host.test:99999/ HTTP/1.1\r\nHost: x\r\n\r\n', 'no valid host and port'],
  ['GET http://host.test/ HTTP/1.1\r\n\r\n', 'no Host field'],
  ['GET http://host.test/ HTTP/1.1\r\nHost: x\r\nHost: y\r\n\r\n', 'two Host fields'],
  ['CONNECT host.test HTTP/1.1\r\n\r\n', 'needs a host and a port'],
  ['\x16\x03\x01\x02\x00', 'not valid HTTP'],
])('%j gets a 400 that says why', async (request, cause) => {
  const { proxy, logs } = await scene({}, { network: {} });
  const connection = await proxy.raw();
  await connection.write(request);
  expect(await connection.until(new RegExp(`\nngcache: .*${cause}`))).toMatch(/^HTTP\/1.1 400/);
  await eventually(() => expect(logs).toHaveLength(1));
  expect(JSON.stringify(logs)).not.toContain('secret');
});

test.each(['2.0', '0.9'])('a request that claims to be HTTP/%s gets a 505', async (version) => {
  const connection = await (await scene({}, { network: {} })).proxy.raw();
  await connection.write(`POST http://host.test/ HTTP/${version}\r\nHost: x\r\n\r\n`);
  expect(await connection.closed).toMatch(/^HTTP\/1.1 505/);
});
