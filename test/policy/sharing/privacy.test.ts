import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../../support/eventually';
import { FRESH, scene } from '../../support/scene';

const elsewhere = (client) => client.with({ localAddress: '127.0.0.2' });

test('a stored cookie goes only to the client that first received it', async () => {
  const { origin, client, proxy } = await scene();
  origin.replies({ ...FRESH, 'set-cookie': ['a=1', 'b=2'] }, 'page');
  await client.get('/');
  for (const headers of [{}, { range: 'bytes=0-' }]) {
    expect((await client.get('/', headers)).headers['set-cookie']).toEqual(['a=1', 'b=2']);
    const theirs = await elsewhere(client).get('/', headers);
    expect([theirs.text, theirs.headers['set-cookie']]).toEqual(['page', undefined]);
    await proxy.restart();
  }
  expect(origin.requests).toHaveLength(1);
});

test('a cookie that comes with a 304 belongs to the client that caused the 304', async () => {
  const { origin, client } = await scene();
  origin.replies({ etag: '"a"', 'set-cookie': 'first=1' }, 'page');
  await client.get('/');
  origin.replies(304, { ...FRESH, 'set-cookie': 'second=2' });
  expect((await elsewhere(client).get('/')).headers['set-cookie']).toEqual(['second=2']);
  expect((await client.get('/')).headers['set-cookie']).toBeUndefined();
});

test('a response that sets a cookie gets no heuristic freshness, and is no stand-in when the origin is down', async () => {
  const { origin, client, clock } = await scene();
  origin.replies({ 'last-modified': clock.date(-1e6), 'set-cookie': 'a=1' }, 'page');
  await client.get('/');
  expect((await client.get('/')).cacheStatus).toContain('fwd=stale');
  origin.stop();
  expect((await elsewhere(client).get('/')).status).toBe(502);
});

test("a page fetched with one user's cookie is not another's by heuristic, max-stale or outage", async () => {
  const { origin, client, clock } = await scene();
  origin.handles(({ headers }, response) =>
    response.writeHead(200, { 'last-modified': clock.date(-1e6) }).end(headers.cookie),
  );
  await client.get('/', { cookie: 'ann' });
  expect((await client.get('/', { cookie: 'ann' })).cacheStatus).toContain('hit');
  expect(await client.get('/', { cookie: 'bob' })).toHaveBody('bob');
  clock.advance(1e9);
  origin.stop();
  expect((await client.get('/', { cookie: 'ann', 'cache-control': 'max-stale' })).status).toBe(502);
  expect((await client.get('/')).status).toBe(502);
  expect(await client.get('/', { cookie: 'bob' })).toHaveBody('bob');
});

test.each(['private', 'no-cache'])(
  'the fields that %s names reach the first client and no other',
  async (directive) => {
    const { origin, client } = await scene();
    origin.replies(
      { 'cache-control': `max-age=60, ${directive}="X-User, X-Role"`, 'x-user': 'ann', 'x-other': '1' },
      'page',
    );
    expect((await client.get('/')).headers['x-user']).toBe('ann');
    const second = await client.get('/');
    expect([second.headers['x-user'], second.headers['x-other'], origin.requests.length]).toEqual([undefined, '1', 1]);
  },
);

test.each(['public, max-age=60', 's-maxage=60', 'must-revalidate, max-age=60'])(
  '%s lets a response to Authorization be shared',
  async (directives) => {
    const { origin, client } = await scene();
    origin.replies({ 'cache-control': directives }, 'shared');
    await client.get('/', { authorization: 'Bearer a' });
    expect((await client.get('/')).cacheStatus).toContain('hit');
  },
);

test('credentials reach neither the disk nor the log, even when a response varies on them', async () => {
  const { origin, client, proxy, logs, admin } = await scene();
  origin.handles(({ headers }, response) =>
    response
      .writeHead(200, { 'cache-control': 'public, max-age=60', vary: 'Authorization, Cookie' })
      .end(headers.cookie[0]),
  );
  await client.get('/', {
    authorization: 'Bearer hunter2',
    cookie: 'a=hunter2',
    'proxy-authorization': 'Basic hunter2',
  });
  expect(await client.get('/', { authorization: 'Bearer hunter2', cookie: 'b=hunter2' })).toHaveBody('b');
  await client.send('POST', '/login?user=ann&access_token=hunter2', { cookie: 'c' });
  await admin.stats();
  const files = readdirSync(proxy.cacheDirectory).filter((name) => name.startsWith('index'));
  const onDisk = files.map((name) => readFileSync(join(proxy.cacheDirectory, name), 'latin1')).join();
  expect(onDisk).toContain(origin.url);
  expect(onDisk).not.toContain('Bearer hunter2');
  expect(onDisk).not.toContain('a=hunter2');
  await eventually(() => expect(JSON.stringify(logs)).toContain('/login?user=ann'));
  expect(JSON.stringify(logs)).not.toContain('hunter2');
});

test("one user's page is not confirmed for another by its date, nor served while it is refreshed", async () => {
  const { origin, client, clock } = await scene();
  const fields = { 'last-modified': clock.date(-1e6), 'cache-control': 'max-age=0, stale-while-revalidate=60' };
  origin.handles(({ headers }, response) =>
    response.writeHead(headers['if-modified-since'] ? 304 : 200, fields).end(headers.cookie),
  );
  for (const cookie of ['ann', 'bob']) expect(await client.get('/me', { cookie })).toHaveBody(cookie);
});

test("the fields of a 304 to one user's credentials do not enter everyone's entry", async () => {
  const { origin, client } = await scene();
  origin.replies({ etag: '"a"', 'cache-control': 'no-cache', 'x-csrf': 'none' }, 'page');
  await client.get('/');
  origin.replies(304, { ...FRESH, 'x-csrf': 'ann' });
  expect((await client.get('/', { cookie: 'ann' })).headers['x-csrf']).toBe('ann');
  expect(await client.get('/')).toMatchObject({
    cacheStatus: expect.stringContaining('hit'),
    headers: { 'x-csrf': 'none' },
  });
});

test.each(['GET', 'POST'])(
  'a connection that NTLM has logged in is not used for the next %s of another client',
  async (method) => {
    const { origin, client } = await scene();
    origin.handles(({ socket, headers }, response) =>
      response.end((socket.user ??= headers.authorization) ?? 'nobody'),
    );
    await client.send(method, '/', { authorization: 'NTLM ann' });
    for (const headers of [{}, { authorization: 'NTLM bob' }])
      expect(await client.send(method, '/', headers)).toHaveBody(headers.authorization ?? 'nobody');
  },
);

test('a cookie that is withheld from the store still rules out heuristic freshness', async () => {
  const { origin, client, clock } = await scene();
  origin.replies(
    { 'last-modified': clock.date(-1e6), 'set-cookie': 'a=1', 'cache-control': 'private="set-cookie"' },
    'page',
  );
  await client.get('/');
  expect((await client.get('/')).cacheStatus).toContain('fwd=stale');
});
