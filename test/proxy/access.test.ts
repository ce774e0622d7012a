import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import * as addresses from '../../http/addresses';
import { originCertificate } from '../support/certificates';
import { temporaryDirectory } from '../support/cleanup';
import { tunnelThrough, watched } from '../support/client';
import { eventually } from '../support/eventually';
import { fakeNetwork } from '../support/network';
import { FRESH, scene } from '../support/scene';

// Tests cannot come from another machine, so 127.0.0.2 is made to look like one.
jest.mock('../../http/addresses', () => {
  const real = jest.requireActual('../../http/addresses');
  return { ...real, clientAddress: (text) => (text === '127.0.0.2' ? '198.51.100.7' : real.clientAddress(text)) };
});
const REMOTE = { localAddress: '127.0.0.2' };
const NAMES = {
  'public.test': '93.184.216.34',
  'private.test': '10.0.0.5',
  'metadata.test': '169.254.169.254',
  'mixed.test': ['10.0.0.5', '93.184.216.34'],
  localhost: '127.0.0.1',
};

async function guardedScene(access = {}, config = {}) {
  const network = fakeNetwork(NAMES);
  const parts = await scene({ access: { clients: ['198.51.100.0/24'], ...access }, ...config }, { network });
  parts.origin.replies(FRESH, 'one');
  const at = (host) => `${host}:${parts.origin.port}`;
  const status = async (host, options = {}) => (await parts.client.with(options).get(`http://${at(host)}/`)).status;
  return { ...parts, network, at, status };
}

const basic = (login) => ({ 'proxy-authorization': `Basic ${Buffer.from(login).toString('base64')}` });

function htpasswd() {
  const path = join(temporaryDirectory(), 'users');
  // The last two are what `htpasswd -m` and `htpasswd -s` make of "pässword" and "secret".
  writeFileSync(
    path,
    `ann:${hashSync('se:cret', 4)}\nbob:$apr1$4QG5jLso$Rmmu9pArUO0ppES7XLY1b/\ncy:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=\n`,
  );
  return path;
}

test('only loopback clients are admitted, unless access.clients names more', async () => {
  const closed = await guardedScene({ clients: [] });
  expect([await closed.status('public.test'), await closed.status('public.test', REMOTE)]).toEqual([200, 403]);
  expect((await tunnelThrough(closed.proxy.url, 'public.test:443', {}, REMOTE)).status).toBe(403);
  expect(await (await guardedScene()).status('public.test', REMOTE)).toBe(200);
  expect(
    ['::ffff:127.0.0.1', '::1', '64:ff9b::7f00:1'].map((text) =>
      addresses.isLoopbackClient(addresses.clientAddress(text)),
    ),
  ).toEqual([true, true, false]);
});

test('with access.users a client logs in, also for hits and tunnels, and the origin never sees the password', async () => {
  const { origin, client, proxy, status, logs } = await guardedScene({ clients: [], users: htpasswd() });
  for (const login of ['ann:se:cret', 'bob:pässword', 'cy:secret'])
    expect(await status('public.test', { ...REMOTE, headers: basic(login) })).toBe(200);
  for (const headers of [{}, basic('ann:wrong'), basic('nobody:se:cret'), { 'proxy-authorization': 'Basic !' }])
    expect(await status('public.test', { headers })).toBe(407);
  expect((await client.get('/')).headers['proxy-authenticate']).toContain('Basic realm="ngcache"');
  expect((await tunnelThrough(proxy.url, origin.authority)).status).toBe(407);
  expect((await tunnelThrough(proxy.url, origin.authority, basic('cy:secret'))).status).toBe(200);
  expect(origin.requests.map(({ headers }) => headers['proxy-authorization'])).toEqual([undefined]);
  await eventually(() => expect(logs[0].user).toBe('ann'));
});

test("a login does not outlast its request on a connection, and one user's cookie is not another's", async () => {
  const { origin, client, proxy } = await guardedScene({ users: htpasswd() });
  origin.replies({ ...FRESH, 'set-cookie': 'a=1' }, 'one');
  const connection = await proxy.raw();
  const request = `GET ${origin.url}/ HTTP/1.1\r\nHost: x\r\n`;
  await connection.write(
    `${request}Proxy-Authorization: ${basic('cy:secret')['proxy-authorization']}\r\n\r\n${request}\r\n`,
  );
  expect(await connection.until(/ 407 /)).toContain('a=1');
  expect((await client.get('/', basic('ann:se:cret'))).headers).toMatchObject({ age: '0' });
  expect((await client.get('/', basic('ann:se:cret'))).headers['set-cookie']).toBeUndefined();
});

test('failed logins are throttled by address, also when they come in parallel', async () => {
  const { status, clock } = await guardedScene({ clients: [], users: htpasswd() });
  const guesses = await Promise.all(
    Array.from({ length: 15 }, (_, index) => status('public.test', { ...REMOTE, headers: basic(`ann:${index}`) })),
  );
  expect(guesses.filter((code) => code === 429)).toHaveLength(5);
  expect(await status('public.test', { ...REMOTE, headers: basic('cy:secret') })).toBe(200);
  for (let index = 0; index < 90; index++) await status('public.test', { ...REMOTE, headers: basic(`u${index}:x`) });
  expect(await status('public.test', { ...REMOTE, headers: basic('cy:secret') })).toBe(429);
  expect(await status('public.test', { headers: basic('cy:secret') })).toBe(200);
  clock.advance(61_000);
  expect(await status('public.test', { ...REMOTE, headers: basic('cy:secret') })).toBe(200);
});

test.each([
  'private.test',
  'localhost',
  '127.0.0.1',
  '2130706433',
  '0177.1',
  '0x0a000005',
  '0.0.0.0',
  '100.64.0.1',
  '[::1]',
  '[::]',
  '[fc00::1]',
  '[::ffff:10.0.0.5]',
  '[::ffff:7f00:1]',
  '[64:ff9b::a00:5]',
  '[2002:a00:5::]',
])('another machine cannot reach %s', async (host) => {
  const { status, network, client, proxy, at, origin } = await guardedScene({}, {});
  await proxy.reload({ access: { clients: ['198.51.100.7'], connectPorts: [origin.port] } });
  expect(await status(host, REMOTE)).toBe(403);
  expect((await client.with(REMOTE).send('POST', `http://${at(host)}/`)).status).toBe(403);
  expect((await tunnelThrough(proxy.url, at(host), {}, REMOTE)).status).toBe(403);
  expect(network.dialled).toEqual([]);
});

test("nor through the cache or a pooled connection that a loopback client's request left", async () => {
  const { status, origin, client, at } = await guardedScene();
  await client.send('POST', `http://${at('private.test')}/`);
  expect([await status('private.test'), await status('private.test', REMOTE)]).toEqual([200, 403]);
  expect((await client.with(REMOTE).send('POST', `http://${at('private.test')}/`)).status).toBe(403);
  expect(origin.requests).toHaveLength(2);
});

test('of the addresses of a name, only those that passed the check are dialled', async () => {
  const { status, network } = await guardedScene();
  expect([await status('mixed.test', REMOTE), network.dialled]).toEqual([200, ['93.184.216.34']]);
});

test.each(['metadata.test', '169.254.169.254', '0xa9fea9fe', '[::ffff:a9fe:a9fe]', '[fe80::1]', '[fd00:ec2::254]'])(
  'nobody reaches %s',
  async (host) => {
    const { status, network } = await guardedScene({ allow: ['*', '*.test'] });
    expect([await status(host), network.dialled]).toEqual([403, []]);
  },
);

test.each([
  [{ allow: ['private.test'] }, { 'private.test': 200, 'public.test': 403 }],
  [{ allow: ['*', '10.0.0.0/8'] }, { 'private.test': 200, 'public.test': 200, localhost: 403 }],
  [{ allow: ['169.254.0.0/16'] }, { 'metadata.test': 200, 'public.test': 403 }],
  [
    { allow: ['.TEST'], deny: ['Public.Test'] },
    { 'private.test': 200, 'public.test': 403, 'PUBLIC.test.': 403 },
  ],
  [
    { allow: ['public.test'], deny: ['*'] },
    { 'public.test': 200, 'mixed.test': 403 },
  ],
  [{ deny: ['93.184.0.0/16'] }, { 'public.test': 403, '[::ffff:93.184.216.34]': 403 }],
  [{ deny: ['public.test:1'] }, { 'public.test': 200 }],
])('%j gives another machine %j', async (access, expected) => {
  const { status } = await guardedScene(access);
  for (const [host, code] of Object.entries(expected)) expect([host, await status(host, REMOTE)]).toEqual([host, code]);
});

test.each([{ deny: ['public.test'] }, { deny: ['93.184.216.34'] }, { allow: ['other.test'] }])(
  '%j applies to hits too',
  async (access) => {
    const { status, proxy } = await guardedScene();
    expect(await status('public.test')).toBe(200);
    await proxy.reload({ access });
    expect(await status('public.test')).toBe(403);
  },
);

test('another machine may CONNECT only to connectPorts, unless the destination is allowed', async () => {
  const { proxy, at } = await guardedScene({ allow: ['*', 'mixed.test'] });
  const connect = async (host, options) => (await tunnelThrough(proxy.url, at(host), {}, options)).status;
  expect([
    await connect('public.test', REMOTE),
    await connect('mixed.test', REMOTE),
    await connect('public.test'),
  ]).toEqual([403, 200, 200]);
});

describe('a parent proxy', () => {
  const chain = async (login, upstream = {}, originOptions = {}) => {
    const parent = await scene({ access: { users: htpasswd() } }, { network: fakeNetwork(NAMES), ...originOptions });
    const network = fakeNetwork(NAMES);
    const child = await scene(
      { upstream: { proxy: parent.proxy.url.replace('//', `//${login}@`), ...upstream } },
      { network, origin: parent.origin },
    );
    parent.origin.replies(FRESH, 'one');
    return { ...child, parent, network, authority: `public.test:${parent.origin.port}` };
  };

  test('carries plain requests, uploads and tunnels, with credentials that stop there', async () => {
    const { client, proxy, origin, parent, network, authority } = await chain('ann:se%3Acret');
    for (const method of ['GET', 'POST'])
      expect((await client.send(method, `http://${authority}/a//b`)).headers.via).toBe('1.1 ngcache, 1.1 ngcache');
    const tunnel = watched((await tunnelThrough(proxy.url, authority)).socket);
    await tunnel.write('GET /a//b HTTP/1.1\r\nHost: x\r\n\r\n');
    await tunnel.until(/one$/);
    expect(origin.requests.map(({ url, headers }) => [url, headers['proxy-authorization']])).toEqual(
      Array(3).fill(['/a//b', undefined]),
    );
    await eventually(() => expect([parent.logs[0].user, network.lookups]).toEqual(['ann', []]));
  });

  test('carries HTTPS end to end', async () => {
    const { tls, caFile } = await originCertificate('public.test');
    const { client, authority } = await chain('cy:secret', { ca: caFile }, { tls });
    expect(await client.get(`https://${authority}/`)).toMatchObject({ text: 'one', headers: { via: '1.1 ngcache' } });
  });

  test('is left out for noProxy, and its 407 is a 502 that names the setting', async () => {
    const { client, proxy, authority } = await chain('ann:wrong', { noProxy: ['127.0.0.0/8'] });
    expect(await client.get('/')).toHaveBody('one');
    expect(await client.get(`http://${authority}/`)).toMatchObject({
      status: 502,
      text: expect.stringContaining('upstream.proxy'),
    });
    expect((await tunnelThrough(proxy.url, authority)).status).toBe(502);
  });
});
