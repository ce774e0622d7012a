import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { Connection } from '../../../cache/store/sqlite/connection';
import { eventually, gate } from '../../support/eventually';
import { content, file, startOrigin, startRawOrigin } from '../../support/origin';
import { FRESH, scene } from '../../support/scene';

const PKG = '/debian/pool/main/a/app/app_1.0_amd64.deb';
const PACKAGE = Buffer.from('package');
const ANN = { authorization: 'ann' };
const BOB = { authorization: 'bob' };
const apt = () => scene({ presets: ['apt'] });
const ruled = (rule) => scene({ rules: [{ match: {}, ...rule }] });
const redirect = (response, location) => response.writeHead(302, { location }).end();
const methods = (origin) => origin.requests.splice(0).map(({ method }) => method);

test('a redirect that everyone gets does not open what lies behind it', async () => {
  const { origin, client } = await apt();
  origin.handles((request, response) => {
    if (request.url === PKG) return redirect(response, '/repo/app');
    return request.headers.authorization ? file(origin, PACKAGE)(request, response) : response.writeHead(401).end();
  });
  await client.get(PKG, ANN);
  expect((await client.get(PKG)).status).toBe(401);
  expect([(await client.get(PKG, BOB)).text, origin.bytesSent]).toEqual(['package', PACKAGE.length]);
});

test.each([[[ANN, {}, ANN, BOB, {}]], [[{}, ANN, {}, BOB]]])(
  'a login page and the file behind it stay apart, whoever comes first (%#)',
  async (users) => {
    const { origin, client, clock } = await apt();
    const storage = await startOrigin({ now: clock.now });
    // The same tag and length, as for two files that were written together.
    storage.handles((request, response) =>
      request.url === '/login'
        ? response.writeHead(200, { etag: '"v1"', 'content-length': 7 }).end('log in!')
        : file(storage, PACKAGE)(request, response),
    );
    origin.handles(({ headers: { authorization } }, response) =>
      redirect(response, storage.url + (authorization ? `/files/1?sig=${authorization}` : '/login')),
    );
    for (const user of users) expect(await client.get(PKG, user)).toHaveBody(user.authorization ? PACKAGE : 'log in!');
    expect(storage.bytesSent).toBe(PACKAGE.length);
  },
);

test('redirects that differ in a parameter other than a signature lead to different files', async () => {
  const { origin, client } = await apt();
  origin.handles((request, response) =>
    request.url === PKG
      ? redirect(response, `/file?id=${request.headers.authorization}`)
      : file(origin, Buffer.from(request.url.slice(-3)))(request, response),
  );
  for (const user of [ANN, BOB]) expect(await client.get(PKG, user)).toHaveBody(user.authorization);
});

test.each(['cf-access-client-secret', 'x-entry', 'x-forwarded-for'])('%s counts as a credential', async (field) => {
  const { origin, client, proxy } = await apt();
  origin.handles((request, response) =>
    request.headers[field] === 'good' ? file(origin, PACKAGE)(request, response) : response.writeHead(403).end(),
  );
  await client.get(PKG, { [field]: 'good' });
  for (const headers of [{}, { [field]: 'bad' }]) expect((await client.get(PKG, headers)).status).toBe(403);
  await proxy.restart({ cache: { offline: true } });
  expect([(await client.get(PKG)).status, (await client.get(PKG, { [field]: 'good' })).status]).toEqual([504, 200]);
});

test('a guessed lifetime does not pass from a request with an unknown field to another', async () => {
  const { origin, client, clock } = await scene();
  origin.handles(({ headers }, response) =>
    response.writeHead(headers['x-entry'] === 'good' ? 200 : 403, { 'last-modified': clock.date(-1e6) }).end(),
  );
  await client.get('/', { 'x-entry': 'good' });
  expect((await client.get('/', { 'x-entry': 'good', 'x-retry-count': '1' })).cacheStatus).toContain('hit');
  for (const headers of [{}, { 'x-entry': 'bad' }]) expect((await client.get('/', headers)).status).toBe(403);
});

test.each([
  [{ maxTtl: '1h' }, { 'cache-control': 'max-age=600, immutable' }],
  [{ immutable: true }, {}],
  [{ ttl: '1h' }, { etag: 'W/"page"' }],
  [{ validate: true }, { etag: 'W/"page"' }],
])('under %j, each token gets its own text of a page with %j', async (rule, fields) => {
  const { origin, client, proxy } = await ruled(rule);
  origin.handles(({ headers }, response) =>
    response.writeHead(headers['if-none-match'] ? 304 : 200, fields).end(headers.authorization),
  );
  for (const user of [ANN, BOB, ANN]) expect(await client.get('/me', user)).toHaveBody(user.authorization);
  await proxy.restart({ cache: { offline: true } });
  for (const user of [ANN, BOB]) expect(await client.get('/me', user)).toHaveBody(user.authorization);
});

test('an equal date does not give a user the index of an anonymous client', async () => {
  const { origin, client } = await ruled({ validate: true });
  const fields = { 'last-modified': new Date(0).toUTCString() };
  origin.handles(({ headers }, response) =>
    response.writeHead(headers['if-modified-since'] ? 304 : 200, fields).end(headers.authorization ?? 'nobody'),
  );
  for (const user of [{}, ANN, {}, ANN])
    expect(await client.get('/me', user)).toHaveBody(user.authorization ?? 'nobody');
});

test("a rule's lifetime does not give a user the page of an anonymous client", async () => {
  const { origin, client } = await ruled({ ttl: '1h' });
  origin.handles(({ headers }, response) => response.end(headers.authorization ?? 'nobody'));
  for (const user of [{}, ANN, {}]) expect(await client.get('/me', user)).toHaveBody(user.authorization ?? 'nobody');
  expect(methods(origin)).toEqual(['GET', 'HEAD', 'GET']);
});

test.each([
  [{ dropQuery: 'k' }, '/a?k=good', '/a?k=bad'],
  [{ match: { url: '*/dl/*/*' }, key: 'http://files.test/$3' }, '/dl/good/a', '/dl/bad/a'],
])('what %j leaves out of the key counts as a credential', async (rule, good, bad) => {
  const { origin, client } = await ruled(rule);
  origin.handles(({ url }, response) => response.writeHead(url.includes('good') ? 200 : 403, FRESH).end());
  const statuses = [];
  for (const path of [good, bad, good]) statuses.push((await client.get(path)).status);
  expect(statuses).toEqual([200, 403, 200]);
});

test("a client that waited for a malformed answer sees nothing of the other's request", async () => {
  const answer = gate();
  const origin = await startRawOrigin((_, socket) => {
    void answer.opened.then(() => socket.write('HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n'));
  });
  const { client, proxy } = await scene({ rules: [{ match: {}, dropQuery: ['token'] }] }, { origin });
  const lookups = jest.spyOn(proxy.instance.engine.cache, 'handle');
  const first = client.get('/a?token=ann');
  await eventually(() => expect(origin.heads).toHaveLength(1));
  const second = client.get('/a?token=bob');
  await eventually(() => expect(lookups).toHaveBeenCalledTimes(2));
  answer.open();
  const [, { status, text, headers }] = await Promise.all([first, second]);
  expect([status, origin.heads.length]).toEqual([502, 2]);
  expect(text + JSON.stringify(headers)).not.toContain('=ann');
});

test("a second user gets the first one's bytes, online and then offline, but never their fields", async () => {
  const { origin, client, proxy } = await apt();
  origin.handles((request, response) => {
    const user = request.headers.authorization;
    file(origin, PACKAGE, { fields: { [`x-${user}`]: '1', 'set-cookie': `user=${user}` } })(request, response);
  });
  await client.get(PKG, ANN);
  const online = await client.get(PKG, BOB);
  expect([online.headers['x-bob'], online.headers['set-cookie']]).toEqual(['1', ['user=bob']]);
  await proxy.restart({ cache: { offline: true } });
  for (const response of [online, await client.get(PKG, BOB)]) {
    expect(response).toHaveBody(PACKAGE);
    expect(JSON.stringify(response.headers)).not.toMatch(/x-ann|=ann/);
  }
  expect([(await client.get(PKG)).status, origin.bytesSent]).toEqual([504, PACKAGE.length]);
});

test("a body becomes everyone's once an anonymous client has been confirmed", async () => {
  const { origin, client } = await apt();
  origin.serves(PACKAGE);
  for (const user of [ANN, {}, {}, BOB]) expect(await client.get(PKG, user)).toHaveBody(PACKAGE);
  expect(methods(origin)).toEqual(['GET', 'HEAD']);
});

test("one user's validation does not renew everyone's copy of what is no longer public", async () => {
  const { origin, client, clock } = await ruled({ ttl: '1h' });
  origin.serves(PACKAGE);
  await client.get('/');
  origin.handles((request, response) =>
    request.headers.authorization ? file(origin, PACKAGE)(request, response) : response.writeHead(401).end(),
  );
  clock.advance(4_000_000);
  expect([(await client.get('/', ANN)).status, (await client.get('/')).status]).toEqual([200, 401]);
});

test('a blob costs one download, even where the storage host refuses HEAD and sends no validator', async () => {
  const blob = content(100_000);
  const path = `/v2/app/blobs/sha256:${createHash('sha256').update(blob).digest('hex')}`;
  const { origin, client, clock } = await scene({ presets: ['oci'] });
  const storage = await startOrigin({ now: clock.now });
  const pace = () => storage.requests.length > 1 && new Promise(() => {});
  storage.handles((request, response) =>
    request.method === 'HEAD'
      ? response.writeHead(403).end()
      : file(storage, blob, { etag: null, pace })(request, response),
  );
  origin.handles(({ headers }, response) => redirect(response, `${storage.url}/blob?for=${headers.authorization}`));
  for (const user of [ANN, BOB]) expect(await client.get(path, user)).toHaveBody(blob);
  expect(storage.bytesSent).toBe(blob.length);
});

test.each([
  [
    'npm',
    { 'npm-command': 'ci', 'npm-auth-type': 'web', 'pacote-req-type': 'tarball', 'pacote-integrity': 'sha512-x' },
  ],
  [
    'a browser',
    { referer: 'http://a.test/', 'sec-fetch-dest': 'empty', 'sec-ch-ua': '"x"', priority: 'u=0', dnt: '1' },
  ],
])('the usual fields of %s cost no request to the origin', async (_, headers) => {
  const { origin, client } = await apt();
  origin.serves(PACKAGE);
  for (const asked of [headers, {}, headers]) await client.get(PKG, asked);
  expect(methods(origin)).toEqual(['GET']);
});

test('an entry of the first release is confirmed before it is shared, and is still served offline', async () => {
  const { origin, client, proxy } = await apt();
  const other = PKG.replace('1.0', '2.0');
  origin.handles((request, response) =>
    request.url === other || request.headers['x-entry']
      ? file(origin, PACKAGE)(request, response)
      : response.writeHead(403).end(),
  );
  for (const path of [PKG, other]) await client.get(path, { 'x-entry': 'good' });
  await proxy.restart({ cache: { offline: true } }, async () => {
    const sql = new Connection(join(proxy.cacheDirectory, 'index.sqlite'));
    await sql.all(
      `UPDATE records SET value = json_remove(value, ${['classified', 'credentials', 'unrecognised', 'guarded'].map((name) => `'$.value.variants[0].${name}'`)})`,
    );
    await sql.close();
  });
  expect(await client.get(PKG)).toHaveBody(PACKAGE);
  await proxy.restart();
  methods(origin);
  expect((await client.get(PKG)).status).toBe(403);
  for (let times = 0; times < 2; times++) expect(await client.get(other)).toHaveBody(PACKAGE);
  expect(methods(origin)).toEqual(['HEAD', 'GET', 'HEAD']);
});
