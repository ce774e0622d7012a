import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { rawConnection, tunnelThrough } from '../support/client';
import { eventually } from '../support/eventually';
import { fakeNetwork } from '../support/network';
import { startOrigin } from '../support/origin';
import { serve, writeConfig } from '../support/process';
import { FRESH, scene } from '../support/scene';

const ruled = (...rules) => scene({ rules: rules.map((rule) => ({ match: {}, ...rule })) }, { network: fakeNetwork() });
const ttlOf = ({ cacheStatus }) => /hit; ttl=(\d+)/.exec(cacheStatus)?.[1];

test('deny refuses by URL and method, by content type, and a whole host also as a tunnel', async () => {
  const { origin, client, proxy, admin } = await ruled(
    { name: 'no uploads', match: { url: '127.0.0.1/up/*', method: 'put' }, deny: true },
    { match: { contentType: 'video/*' }, deny: true },
    { match: { url: '*.ADS.test' }, deny: true },
  );
  origin.replies({ ...FRESH, 'content-type': 'Video/MP4; x=1' }, 'film');
  expect(await client.send('PUT', '/up/a?x')).toMatchObject({
    status: 403,
    text: expect.stringContaining('"no uploads"'),
  });
  expect(origin.requests).toEqual([]);
  expect([(await client.get('/up/a')).text, await admin.urls()]).toEqual([expect.stringContaining('"rules[1]"'), []]);
  expect((await tunnelThrough(proxy.url, 'x.ads.test:443')).status).toBe(403);
});

test.each([
  [{ ttl: '1h' }, 200, {}, '3600'],
  [{ ttl: '1h' }, 200, { 'cache-control': 'no-cache' }, '3600'],
  [{ ttl: '1h' }, 404, {}, undefined],
  [{ ttl: '1h', match: { status: 404 } }, 404, {}, '3600'],
  [{ ttl: '1h', match: { status: 401 } }, 401, {}, undefined],
  [{ ttl: '1h' }, 200, { 'cache-control': 'private' }, undefined],
  [{ ttl: '1h', responseFields: { 'cache-control': null } }, 200, { 'cache-control': 'no-store' }, undefined],
  [{ minTtl: '2h' }, 200, FRESH, '7200'],
  [{ minTtl: '1s', maxTtl: '90s' }, 200, FRESH, '90'],
  [{ immutable: true }, 200, {}, '31536000'],
  [{ validate: true }, 200, FRESH, undefined],
  [{ bypass: true }, 200, FRESH, undefined],
])('%j on a %i with %j gives the lifetime %s', async (rule, status, fields, ttl) => {
  const { origin, client } = await ruled(rule);
  origin.replies(status, fields, 'one');
  await client.get('/');
  expect(ttlOf(await client.get('/'))).toBe(ttl);
});

test('query parameters can be dropped from the key, and mirrors share one', async () => {
  const mirror = await startOrigin();
  const { origin, client, admin } = await ruled({
    match: { url: '127.0.0.1/mirror/*' },
    key: 'http://canonical.test/$1',
    dropQuery: 'utm_*',
    tags: ['m'],
  });
  origin.replies(FRESH, 'one');
  await client.get('/mirror/a?utm_source=x&v=1');
  expect(origin.lastRequest.url).toBe('/mirror/a?utm_source=x&v=1');
  expect(await client.get(`${mirror.url}/mirror/a?v=1&utm_medium=y`)).toHaveBody('one');
  expect((await client.get(`${mirror.url}/mirror/a?v=2`)).status).toBe(404);
  expect(await admin.urls({ tag: 'm' })).toEqual(['http://canonical.test/a?v=1']);
  expect(await admin.purge({ url: `${mirror.url}/mirror/a?v=1` })).toBe(1);
});

test('a rewritten request goes to the new URL, which is checked as a destination', async () => {
  const origin = await startOrigin();
  const rules = [
    { match: { url: 'old.test/*' }, rewrite: `${origin.url}/new/$1` },
    { match: { url: 'evil.test/*' }, rewrite: 'http://denied.test/$1' },
  ];
  const { client } = await scene({ rules, access: { deny: ['denied.test'] } }, { origin, network: fakeNetwork() });
  await client.get('http://old.test/a/b?c');
  expect(origin.lastRequest).toMatchObject({ url: '/new/a/b?c', headers: { host: origin.authority } });
  expect((await client.get('http://evil.test/')).status).toBe(403);
});

test('fields are set and removed, on hits too', async () => {
  const { origin, client } = await ruled({
    requestFields: { 'X-Team': 'ci', cookie: null },
    responseFields: { 'X-Seen': 'yes', server: null },
  });
  origin.replies({ ...FRESH, server: 'old' }, 'one');
  for (const { headers } of [await client.get('/', { cookie: 'a' }), await client.get('/')]) {
    expect([headers['x-seen'], headers.server]).toEqual(['yes', undefined]);
  }
  expect(origin.requests.map(({ headers }) => [headers['x-team'], headers.cookie])).toEqual([['ci', undefined]]);
});

describe('following redirects', () => {
  test('stores the end under the first URL, and gives another origin no credentials', async () => {
    const storage = await startOrigin();
    const { origin, client, admin } = await ruled({ followRedirects: true, ttl: '1h' });
    origin.handles(({ url }, response) =>
      response.writeHead(302, { ...FRESH, location: url === '/a' ? 'b' : `${storage.url}/c?sig=1` }).end(),
    );
    storage.replies({ 'set-cookie': 'a=1' }, 'blob');
    const response = await client.get('/a', { authorization: 'Bearer a', cookie: 'c', 'x-custom-secret': 's' });
    expect([response.text, response.headers['set-cookie'], await admin.urls()]).toEqual([
      'blob',
      undefined,
      [`${origin.url}/a`],
    ]);
    expect(origin.lastRequest).toMatchObject({ url: '/b', headers: { authorization: 'Bearer a' } });
    expect(Object.keys(storage.lastRequest.headers).sort()).toEqual(['connection', 'host', 'via']);
  });

  test('stops after ten', async () => {
    const { origin, client } = await ruled({ followRedirects: true });
    origin.replies(307, { location: '/again' });
    expect([(await client.get('/')).status, origin.requests.length]).toEqual([502, 11]);
  });

  test('checks each step as a destination', async () => {
    const network = fakeNetwork({ 'metadata.test': '169.254.169.254' });
    const { origin, client, proxy } = await scene(
      { rules: [{ match: {}, followRedirects: true }], access: { deny: ['denied.test'] } },
      { network },
    );
    for (const location of ['http://denied.test/', 'http://metadata.test/', `${proxy.instance.adminUrl}/api/stats`]) {
      origin.replies(302, { location });
      expect((await client.get('/')).status).toBe(403);
    }
  });
});

describe('a body that was fetched with credentials and kept by a rule', () => {
  const as = (user) => ({ authorization: user });
  const asked = (origin) => origin.requests.splice(0).map(({ method }) => method);

  test('is reused only for a client whose own credentials the origin accepts, even once the rule is gone', async () => {
    const { origin, client, proxy } = await ruled({ immutable: true });
    origin.handles(({ headers }, response) =>
      /ann|bob/.test(headers.authorization)
        ? response.writeHead(200, { ...FRESH, etag: '"1"' }).end('private')
        : response.writeHead(401).end(),
    );
    await client.get('/', as('ann'));
    expect([(await client.get('/', as('bob'))).text, asked(origin)]).toEqual(['private', ['GET', 'HEAD']]);
    await proxy.restart({ rules: [] });
    for (const headers of [as('eve'), {}, { 'cache-control': 'max-stale' }, { range: 'bytes=0-2' }])
      expect((await client.get('/', headers)).status).toBe(401);
    expect((await client.send('HEAD', '/')).status).toBe(401);
    expect((await client.get('/', { 'cache-control': 'only-if-cached' })).status).toBe(504);
    origin.stop();
    expect((await client.get('/')).status).toBe(502);
  });

  test.each(['authorization', 'cookie', 'private-token'])(
    'is not given to another %s just because the origin answers 200 to all',
    async (field) => {
      const { origin, client, clock } = await ruled({ ttl: '1h' });
      const modified = clock.date(-100);
      origin.handles(({ headers }, response) =>
        response.writeHead(headers['if-modified-since'] ? 304 : 200, { 'last-modified': modified }).end(headers[field]),
      );
      for (const user of ['ann', 'bob', 'ann']) expect(await client.get('/whoami', { [field]: user })).toHaveBody(user);
    },
  );

  test('is not unlocked by a redirect to a login page', async () => {
    const { origin, client, clock } = await ruled({ immutable: true, followRedirects: true });
    const storage = await startOrigin({ now: clock.now });
    storage.serves(Buffer.from('private'));
    origin.handles(({ url, headers }, response) =>
      url === '/login'
        ? response.end('log in!')
        : response
            .writeHead(302, { location: headers.authorization ? `${storage.url}/blob?sig=${Math.random()}` : '/login' })
            .end(),
    );
    await client.get('/blob', as('ann'));
    expect([(await client.get('/blob', as('bob'))).text, asked(storage)]).toEqual(['private', ['GET', 'HEAD']]);
    expect(await client.get('/blob')).toHaveBody('log in!');
  });

  test('counts a signature that is dropped from the key as credentials', async () => {
    const { origin, client } = await ruled({ immutable: true, dropQuery: 'signature' });
    origin.handles(({ url }, response) =>
      url.endsWith('=good') ? response.end('private') : response.writeHead(403).end(),
    );
    await client.get('/a?signature=good');
    expect([(await client.get('/a?signature=bad')).status, (await client.get('/a')).status]).toEqual([403, 403]);
  });
});

test('rules are included from files and URLs, and the last copy serves when the server is gone', async () => {
  const server = await startOrigin();
  const directory = temporaryDirectory();
  server.replies({}, '[{ "match": { "url": "*/remote" }, "ttl": "2s" }]');
  writeFileSync(join(directory, 'a.json'), `[{ "include": "b.json" }, { "include": "${server.url}/rules" }] // both`);
  writeFileSync(join(directory, 'b.json'), '[{ "match": { "url": "*/local" }, "ttl": "1s" },]');
  const { origin, client, proxy } = await ruled();
  await proxy.reload({ rules: [{ include: join(directory, 'a.json') }] });
  server.stop();
  await proxy.restart({ rules: [{ include: join(directory, 'a.json') }] });
  origin.replies({}, 'one');
  for (const path of ['/local', '/remote']) await client.get(path);
  expect([ttlOf(await client.get('/local')), ttlOf(await client.get('/remote'))]).toEqual(['1', '2']);
  writeFileSync(join(directory, 'b.json'), '[{ "include": "a.json" }]');
  await expect(proxy.reload({ rules: [{ include: join(directory, 'a.json') }] })).rejects.toThrow('includes itself');
});

test('SIGHUP reloads without dropping a connection, and a bad file leaves the old settings in force', async () => {
  const origin = await startOrigin();
  origin.replies(FRESH, 'one');
  const proxy = await serve(origin);
  const connection = await rawConnection(proxy.url);
  const status = async () => {
    connection.text = '';
    await connection.write(`GET ${origin.url}/ HTTP/1.1\r\nHost: x\r\n\r\n`);
    return (await connection.until(/(one|\.\n)$/)).slice(9, 12);
  };
  const reload = async (config, message) => {
    writeConfig(proxy.directory, config);
    proxy.child.kill('SIGHUP');
    return eventually(() => proxy.logs().filter(({ msg }) => msg.includes(message))[0].msg);
  };
  expect(await status()).toBe('200');
  await reload({ rules: [{ match: {}, deny: true }] }, 'was reloaded');
  expect(await status()).toBe('403');
  await reload({ rules: [{ match: {}, denny: false }] }, 'was not reloaded');
  expect(await status()).toBe('403');
});

test.each(['/x/../secret/a', '/%73ecret/a', '//secret/a', '/x/%2e%2e/secret/a'])(
  'a denied path is denied as %s too',
  async (path) => {
    const { client } = await ruled({ match: { url: '*/secret/*' }, deny: true });
    expect((await client.get(path)).status).toBe(403);
  },
);
