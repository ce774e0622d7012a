import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../../support/cleanup';
import { ngcache, succeeds, writeConfig } from '../../support/process';
import { FRESH } from '../../support/scene';
import { basic, mirrorScene } from './mirror-scene';

const LOGIN = { username: 'operator', password: 'hunter2' };
const OPERATOR = basic('operator:hunter2');

function users() {
  const file = join(temporaryDirectory(), 'users');
  writeFileSync(file, `ann:{SHA}${createHash('sha1').update('secret').digest('base64')}`);
  return file;
}

describe('a mirror is no open relay', () => {
  test('".." is refused in any spelling', async () => {
    const { origin, cdn, cdnPath, visitor } = await mirrorScene();
    const spellings = [
      ...['../x', 'a/../../x', '..', '..?a', '%2e%2e/x', '.%2E/x', '..%2fx', 'a%2f..%2f..%2fx', '..\\x', '..%5cx'],
      ...['%252e%252e/x', '%25%32%65./x', '%2525252525252e./x', '..;a=b/x', '..%00/x', '..%20/x', '.%09./x', '.../x'],
      ...['%c0%ae%c0%ae/x', '%e0%80%ae./x', '%u002e%u002e/x', '%ef%bc%8e%ef%bc%8e/x', '%e2%80%a5/x', '..%ef%bc%8fx'],
    ];
    for (const start of ['/m', cdnPath])
      for (const path of spellings) expect([path, (await visitor.get(`${start}/${path}`)).status]).toEqual([path, 400]);
    expect([...origin.requests, ...cdn.requests]).toEqual([]);

    origin.replies({}, 'ok');
    for (const path of ['./Packages', 'a..b/..c', '@a%2fb', 'a?b=../c', 'caf%c3%a9', '100%']) {
      expect((await visitor.get(`/m/${path}`)).text).toBe('ok');
      expect(origin.lastRequest.url).toBe(`/base/${path}`);
    }
  });

  test('neither Host nor the path chooses another host or folder', async () => {
    const { origin, cdn, cdnPath, visitor } = await mirrorScene();
    const paths = [
      `/m//${cdn.authority}/a`,
      `/m/@${cdn.authority}/a`,
      `/m/${cdn.url}/a`,
      `${cdnPath}-private/a`,
      `${cdnPath.replace('/files', '')}/a`,
    ];
    for (const path of paths) {
      await visitor.get(path, { host: cdn.authority, 'x-forwarded-host': cdn.authority });
      expect(origin.lastRequest).toMatchObject({ url: `/base${path.slice(2)}`, headers: { host: origin.authority } });
    }
    for (const path of [`//${cdn.authority}/a`, `/m@${cdn.authority}/a`, '/constructor/a', '/'])
      expect((await visitor.get(path)).status).toBe(404);
    for (const host of ['a"b', 'a/b', 'a@b', '<a>']) expect((await visitor.get('/m/a', { host })).status).toBe(400);
    expect(cdn.requests).toEqual([]);
  });

  test('access rules and rules hold for the origin, its links and the redirects that are followed', async () => {
    const { origin, cdn, cdnPath, proxy, visitor } = await mirrorScene();
    await proxy.reload({
      access: { deny: [cdn.authority] },
      rules: [
        { match: { url: `${origin.url}/base/closed/*` }, deny: true },
        { match: { url: `${origin.url}/base/moved` }, followRedirects: true },
      ],
    });
    origin.replies(302, { location: `${cdn.url}/files/a` });
    for (const path of ['/m/closed/a', '/m/./%63losed/a', `${cdnPath}/a`, '/m/moved'])
      expect([path, (await visitor.get(path)).status]).toEqual([path, 403]);
    expect([...origin.requests, ...cdn.requests].map(({ url }) => url)).toEqual(['/base/moved']);
  });

  test('whatever a browser may take for a page is sandboxed', async () => {
    const { origin, visitor } = await mirrorScene();
    for (const type of [
      'text/plain; a=b, text/html',
      'unknown/unknown',
      '*/*',
      'page',
      'text/xsl',
      'application/zip',
    ]) {
      origin.replies({ 'content-type': type }, 'body');
      const policy = (await visitor.get('/m/a')).headers['content-security-policy'];
      expect([type, policy]).toEqual([type, type === 'application/zip' ? undefined : 'sandbox']);
    }
  });

  test('only downloads and audits pass', async () => {
    const { origin, visitor } = await mirrorScene({ kind: 'npm', login: LOGIN });
    origin.replies({}, '{}');
    for (const method of ['PUT', 'POST', 'DELETE', 'TRACE', 'OPTIONS'])
      expect(await visitor.send(method, '/m/a')).toMatchObject({ status: 405, headers: { allow: 'GET, HEAD' } });
    for (const path of ['/m/-/whoami', '/m/-/npm/v1/tokens', '/m/-/npm//v1/%75ser'])
      expect((await visitor.get(path)).status).toBe(403);
    expect(origin.requests).toEqual([]);
    const fields = { 'x-http-method-override': 'DELETE', 'content-encoding': 'gzip' };
    expect((await visitor.send('POST', '/m/-/npm/v1/security/advisories/bulk', fields, 'body')).status).toBe(200);
    expect(Object.keys(origin.lastRequest.headers).filter((name) => name in fields)).toEqual(['content-encoding']);
    expect((await visitor.get('/m/a', { connection: 'upgrade', upgrade: 'websocket' })).text).toBe('{}');
    expect(origin.lastRequest.headers.upgrade).toBeUndefined();
  });
});

describe('credentials', () => {
  const OWN = { ...basic('bob:own'), 'x-made-up': 'own' };
  const seenBy = ({ lastRequest: { headers } }) => [headers.authorization, headers['x-made-up']];

  test.each([
    ["a client's go to the origin", {}, [OWN.authorization, 'own']],
    ["a client's go nowhere without forwardLogin", { forwardLogin: false }, [undefined, undefined]],
    ["the operator's take their place", { login: LOGIN }, [OPERATOR.authorization, undefined]],
  ])('%s, and none to a link, a redirect or a rewrite', async (_, mirror, expected) => {
    const { origin, cdn, cdnPath, proxy, visitor } = await mirrorScene(mirror);
    await proxy.reload({
      rules: [
        { match: { url: `${origin.url}/base/moved` }, followRedirects: true },
        { match: { url: `${origin.url}/base/rewritten` }, rewrite: `${cdn.url}/rewritten` },
      ],
    });
    origin.replies(302, { location: `${cdn.url}/moved` });
    for (const path of [`${cdnPath}/a`, '/m/moved', '/m/rewritten']) {
      await visitor.get(path, OWN);
      expect(seenBy(cdn)).toEqual([undefined, undefined]);
    }
    expect(cdn.requests.map(({ url }) => url)).toEqual(['/files/a', '/moved', '/rewritten']);
    expect(seenBy(origin)).toEqual(expected);
  });

  test.each([200, 301, 404])(
    "a %i that the operator's login fetched reaches no proxy client, even if it is public",
    async (status) => {
      const { origin, proxy, client, visitor, admin } = await mirrorScene({ login: LOGIN });
      const fields = { 'cache-control': 'public, max-age=60', etag: '"1"', 'access-control-allow-origin': '*' };
      origin.handles(({ headers }, response) =>
        headers.authorization === OPERATOR.authorization
          ? response.writeHead(status, fields).end('ours')
          : response.writeHead(401).end(),
      );
      const first = await visitor.get('/m/a');
      expect([first.text, first.headers['access-control-allow-origin']]).toEqual(['ours', undefined]);
      expect(await admin.urls()).toHaveLength(1);
      for (const changes of [
        {},
        { mirrors: {} },
        { mirrors: {}, cache: { offline: true } },
        { cache: { offline: true } },
      ]) {
        await proxy.restart(changes);
        for (const headers of [{}, OWN])
          expect((await client.get('/base/a', headers)).status).toBe(changes.cache ? 504 : 401);
      }
      expect((await visitor.get('/m/a')).text).toBe('ours');
    },
  );

  test("what the operator's login fetched beside the mirror's folders is guarded too", async () => {
    const { origin, proxy, client, visitor, admin, m } = await mirrorScene({ login: LOGIN });
    await proxy.reload({ mirrors: { m: { ...m, links: [`${origin.url}/get`] } } });
    origin.handles(({ headers }, response) =>
      response.writeHead(headers.authorization ? 200 : 401, { 'cache-control': 'public, max-age=60' }).end('ours'),
    );
    expect((await visitor.get(`/m/~127.0.0.1_${origin.port}/get?id=1`)).status).toBe(200);
    expect(await admin.urls()).toHaveLength(1);
    expect((await client.get('/get?id=1')).status).toBe(401);
  });

  test("the operator's login is not for a web site that points its name at the proxy", async () => {
    const { origin, proxy, visitor } = await mirrorScene({ login: LOGIN }, { access: { ownNames: ['cache.example'] } });
    origin.replies(FRESH, 'ours');
    for (const host of ['localhost:1', '[::1]', '192.0.2.1', 'cache', 'host.docker.internal', 'Cache.example:3128'])
      expect([host, (await visitor.get('/m/a', { host })).text]).toEqual([host, 'ours']);
    for (const host of ['site.example', 'localhost.site.example', 'cache.example.site.example'])
      expect(await visitor.get('/m/a', { host, 'x-forwarded-proto': 'https' })).toMatchObject({
        status: 403,
        text: expect.stringContaining('access.ownNames'),
      });
    await proxy.reload({ access: { users: users() } });
    expect((await visitor.get('/m/a', { host: 'site.example', ...basic('ann:secret') })).text).toBe('ours');
  });

  test("the operator's login is shown and stored nowhere", async () => {
    const { origin, proxy, visitor, admin, logs, m } = await mirrorScene({ login: LOGIN });
    origin.serves(Buffer.from('ours'), { fields: { vary: 'Authorization' } });
    const shown = [await visitor.get('/m/a'), await visitor.get('/m/a')].map(({ headers }) => headers);
    for (const route of ['explain', 'entry']) shown.push(await admin.get(`/api/${route}`, { url: '/m/a' }));
    for (const route of ['mirrors', 'stats', 'entries', 'totals']) shown.push(await admin.get(`/api/${route}`));
    await proxy.instance.close(0);
    const cwd = temporaryDirectory();
    writeConfig(cwd, { mirrors: { m, listen: { origin: 'https://operator:hunter2@a.example' } } });
    const config = await succeeds(ngcache(['config', '--json'], { cwd }));
    expect(JSON.parse(config).mirrors.listen).toMatchObject({
      origin: 'https://a.example',
      login: { password: '[hidden]' },
    });
    const files = readdirSync(proxy.cacheDirectory, { recursive: true }).map((name) =>
      join(proxy.cacheDirectory, name),
    );
    const stored = files.filter((file) => statSync(file).isFile()).map((file) => readFileSync(file, 'latin1'));
    const secrets = new RegExp(`operator|hunter2|${OPERATOR.authorization.slice(6, 20)}`);
    expect([JSON.stringify([shown, logs]), config, ...stored].filter((text) => secrets.test(text))).toEqual([]);
  });
});

describe('with access.users', () => {
  test('a client logs in as to a web site, and the origin never sees that login', async () => {
    const { origin, client, visitor, admin } = await mirrorScene({}, { access: { users: users() } });
    origin.replies(FRESH, 'file');
    for (const headers of [{}, basic('ann:wrong'), { authorization: 'Bearer a' }]) {
      const answer = await visitor.get('/m/a', headers);
      expect([answer.status, answer.headers['www-authenticate']]).toEqual([
        401,
        'Basic realm="ngcache", charset="UTF-8"',
      ]);
    }
    expect((await visitor.get('/m/a', basic('ann:secret'))).text).toBe('file');
    expect(origin.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
    await admin.stats();
    expect((await visitor.get('/m/a')).status).toBe(401);
    expect((await client.get('/base/a', basic('ann:secret'))).status).toBe(407);
    const forProxy = { 'proxy-authorization': basic('ann:secret').authorization };
    expect((await client.get('/base/a', forProxy)).cacheStatus).toMatch(/hit/);
    await visitor.get('/m/b', { ...forProxy, ...basic('bob:own') });
    expect(origin.lastRequest.headers.authorization).toBe(basic('bob:own').authorization);
  });

  test('a client that needs no login may still send it', async () => {
    const { origin, visitor } = await mirrorScene({}, { access: { users: users(), clients: ['127.0.0.1'] } });
    for (const login of ['ann:secret', 'ann:mistyped', 'bob:own']) await visitor.get('/m/a', basic(login));
    expect(origin.requests.map(({ headers }) => headers.authorization)).toEqual([
      undefined,
      undefined,
      basic('bob:own').authorization,
    ]);
  });

  test('Cargo is told to send its login to the mirror, and to no other host', async () => {
    const { origin, cdn, cdnPath, proxy, visitor } = await mirrorScene(
      { kind: 'cargo', login: LOGIN },
      { access: { users: users() } },
    );
    origin.replies({ 'cache-control': 'public, max-age=9' }, JSON.stringify({ dl: `${cdn.url}/files`, api: cdn.url }));
    const { text, headers } = await visitor.get('/m/config.json', basic('ann:secret'));
    expect(JSON.parse(text)).toEqual({ dl: proxy.url + cdnPath, 'auth-required': true });
    expect(headers['cache-control']).toBe('private, max-age=9');
    origin.replies({}, JSON.stringify({ dl: `${cdn.url}/other` }));
    expect(await visitor.get('/m/config.json', basic('ann:secret'))).toMatchObject({
      status: 502,
      text: expect.stringMatching(/mirrors.m.links/),
    });
  });
});
