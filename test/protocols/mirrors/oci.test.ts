import { createHash } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { originCertificate } from '../../support/certificates';
import { temporaryDirectory } from '../../support/cleanup';
import { eventually } from '../../support/eventually';
import { content, KiB, MiB } from '../../support/origin';
import { serve } from '../../support/process';
import { basic, digestOf, MANIFEST, mirrorClient, startRegistry } from '../../support/registry';
import { scene } from '../../support/scene';

const LAYER = content(300 * KiB);
const BLOB = `blobs/${digestOf(LAYER)}`;
const [ANN, BOB, GUESS] = ['ann:right', 'bob:right', 'ann:wrong'].map(basic);
const oci = ({ url }, more) => ({ kind: 'oci', origin: url, ...more });
const errorOf = ({ status, text }) => `${status} ${JSON.parse(text).errors[0].code}`;
const logins = (...servers) =>
  servers.flatMap(({ requests }) => requests.flatMap(({ headers }) => headers.authorization ?? []));

/** The mirror "hub", of a registry with a public repository and one that is Ann's. */
async function mirrored({ mirror, mirrors, ...config } = {}, options = {}) {
  const origin = await startRegistry(options);
  const manifests = { open: origin.push('team/open', 'v1', LAYER), own: origin.push('ann/own', 'v1', LAYER) };
  origin.readers['ann/own'] = ['ann'];
  const parts = await scene({ mirrors: { hub: oci(origin, mirror), ...mirrors?.(origin) }, ...config }, { origin });
  const settled = () => parts.proxy.instance.engine.cache.settle();
  return { ...parts, ...mirrorClient(parts.client, () => parts.proxy.url), manifests, settled };
}

describe('naming the registry', () => {
  test('a prefix, ns and nothing at all lead to one entry, which is also that of a proxy client', async () => {
    const mirrors = (origin) => ({ 'docker.io': oci(origin) });
    const { origin, get, client } = await mirrored({ mirrors }, { auth: 'none' });
    const manifest = origin.push('library/app', 'v1', LAYER);
    for (const [start, end = ''] of [
      ['/v2/hub/library/app'],
      ['/v2/docker.io/app'],
      ['/v2/library/app', `?ns=${encodeURIComponent(origin.authority)}`],
      ['/v2/library/app', '?ns=docker.io'],
      ['/v2/library/app'],
      ['/v2/app'],
    ]) {
      expect(await get(`${start}/manifests/v1${end}`)).toHaveBody(manifest);
      expect(await get(`${start}/${BLOB}${end}`)).toHaveBody(LAYER);
    }
    expect((await client.get(`/v2/library/app/${BLOB}`)).cacheStatus).toMatch('hit');
    expect((await client.get('/v2/library/app/manifests/v1')).cacheStatus).toMatch('fwd=stale');
    expect(origin.downloads.slice(0, 2)).toEqual(
      [`manifests/${digestOf(manifest)}`, BLOB].map((path) => `/v2/library/app/${path}`),
    );
    expect(origin.downloads.filter((path) => path.includes('sha256'))).toHaveLength(2);
  });

  test('nothing but a pull from a configured repository gets to an origin', async () => {
    const other = await startRegistry();
    const { origin, get, send } = await mirrored({ mirrors: () => ({ part: oci({ url: `${other.url}/team` }) }) });
    for (const [path, status] of [
      ['/v2/team/open/manifests/v1', 404],
      ['/v2/team/open/manifests/v1?ns=localhost:1', 404],
      [`/v2/hub/team/open/manifests/v1?ns=${origin.authority}.`, 404],
      [`/v2/team/open/manifests/v1?ns=${origin.authority}&ns=localhost`, 404],
      [`/v2/teammate/app/manifests/v1?ns=${other.authority}`, 404],
      ['/v2/part/../ann/own/manifests/v1', 400],
      ['/v2/part/%2e%2e/ann/own/manifests/v1', 400],
      ['/v2/part/app/manifests/..%2f..%2f..%2fann', 400],
      ['/v2/part//app/manifests/v1', 404],
      ['/v2/hub/team/open/blobs/uploads/1', 404],
      ['/v2/_catalog', 404],
    ])
      expect([path, (await get(path)).status]).toEqual([path, status]);
    for (const method of ['POST', 'PUT', 'PATCH', 'DELETE'])
      expect(errorOf(await send(method, '/v2/hub/team/open/manifests/v1'))).toBe('405 UNSUPPORTED');
    expect([...origin.requests, ...other.requests]).toEqual([]);

    const manifest = other.push('team/app', 'v1', LAYER);
    expect(await get('/v2/part/app/manifests/v1', { host: origin.authority })).toHaveBody(manifest);
    expect(await get(`/v2/team/app/manifests/v1?ns=${other.authority}`)).toHaveBody(manifest);
    expect(other.downloads).toHaveLength(1);
  });
});

describe('logins', () => {
  test.each(['token', 'basic'])('the origin decides who gets a private image (%s)', async (auth) => {
    const { origin, get, manifests, proxy } = await mirrored({}, { auth, storage: true });
    const tokenFor = async (login) => {
      const [, realm] = /^Bearer realm="([^"]+)"/.exec((await get('/v2/')).headers['www-authenticate']);
      expect(realm).toBe(`${proxy.url}/v2/token`);
      return { authorization: `Bearer ${JSON.parse((await get('/v2/token', login)).text).token}` };
    };
    const [ann, ...others] = await Promise.all([ANN, BOB, GUESS, {}].map(tokenFor));
    for (const login of [ann, ...others]) {
      expect((await get('/v2/', login)).status).toBe(200);
      expect(await get('/v2/hub/team/open/manifests/v1', login)).toHaveBody(manifests.open);
    }
    expect(logins(origin, origin.service).join()).not.toMatch('Basic');

    for (const offline of [false, true]) {
      await proxy.reload({ cache: { offline } });
      expect(await get('/v2/hub/ann/own/manifests/v1', ann)).toHaveBody(manifests.own);
      expect(await get(`/v2/hub/ann/own/${BLOB}`, ANN)).toHaveBody(LAYER);
      expect(await get('/v2/hub/team/open/manifests/v1', BOB)).toHaveBody(manifests.open);
      for (const path of ['manifests/v1', `manifests/${digestOf(manifests.own)}`, BLOB]) {
        for (const login of others)
          expect((await get(`/v2/hub/ann/own/${path}`, login)).status).toBe(offline ? 504 : 401);
        expect((await get(`/v2/hub/ann/own/${path}`)).headers['www-authenticate']).toMatch(`${proxy.url}/v2/token`);
      }
    }
    expect(logins(origin.storage)).toEqual([]);
  });

  test('one token serves many requests, and is replaced when it runs out or is refused', async () => {
    const { origin, get, clock } = await mirrored();
    const pull = async () => {
      const answers = await Promise.all([1, 2, 3].map(() => get('/v2/hub/team/open/manifests/v1')));
      expect(answers.map(({ status }) => status)).toEqual([200, 200, 200]);
      return origin.service.requests.length;
    };
    expect([await pull(), await pull()]).toEqual([1, 1]);
    clock.advance(290_000);
    expect(await pull()).toBe(2);
    origin.forgetTokens();
    expect(await pull()).toBe(3);
  });

  test("a mirror's own login is every client's, but not a proxy client's", async () => {
    const login = { username: 'ann', password: 'right' };
    const { get, client, manifests } = await mirrored({ mirror: { login } });
    for (const own of [{}, BOB]) expect(await get('/v2/hub/ann/own/manifests/v1', own)).toHaveBody(manifests.own);
    expect((await client.get(`/v2/ann/own/manifests/${digestOf(manifests.own)}`)).status).toBe(401);
  });

  test("no web page reads with a mirror's own login, or runs on the proxy's host", async () => {
    const { origin, get, settled } = await mirrored({ mirror: { login: { token: 'ours' } } });
    const fields = { 'access-control-allow-origin': '*', 'content-type': 'text/html', 'content-length': LAYER.length };
    origin.interferes = (_, response) => response.writeHead(200, fields).end(LAYER);
    // From the origin, the disk and memory.
    for (let round = 0; round < 3; round++) {
      const { headers } = await get(`/v2/hub/app/${BLOB}`);
      expect([headers['access-control-allow-origin'], headers['content-security-policy']]).toEqual([
        undefined,
        'sandbox',
      ]);
      await settled();
    }
    expect((await get(`/v2/hub/app/${BLOB}`, { host: 'site.example' })).status).toBe(403);
  });

  test('without a preset, what needed a login is still guarded', async () => {
    const { origin, get, settled } = await mirrored({ mirror: { preset: null } });
    origin.interferes = ({ headers }, response) =>
      response.writeHead(headers.authorization ? 200 : 401, { 'cache-control': 'public, max-age=60' }).end(LAYER);
    expect(await get(`/v2/hub/ann/own/${BLOB}`, ANN)).toHaveBody(LAYER);
    await settled();
    expect((await get(`/v2/hub/ann/own/${BLOB}`)).status).toBe(401);
  });

  test('a login that the registry has refused gets nothing in an outage or offline, until it is let in again', async () => {
    const { origin, get, settled, proxy, manifests } = await mirrored();
    const statuses = async (login) => {
      const paths = ['manifests/v1', `manifests/${digestOf(manifests.own)}`, BLOB];
      const answers = await Promise.all(paths.map((path) => get(`/v2/hub/ann/own/${path}`, login)));
      await settled();
      return [...new Set(answers.map(({ status }) => status))].join();
    };
    const both = async () => [await statuses(ANN), await statuses(BOB)];
    origin.readers['ann/own'] = ['ann', 'bob'];
    expect(await both()).toEqual(['200', '200']);
    origin.readers['ann/own'] = ['bob'];
    expect(await statuses(ANN)).toBe('401');
    origin.interferes = (_, response) => response.writeHead(503).end();
    expect(await both()).toEqual(['503', '200']);
    origin.interferes = () => false;
    origin.readers['ann/own'] = ['ann'];
    expect(await both()).toEqual(['200', '401']);
    await proxy.reload({ cache: { offline: true } });
    expect(await both()).toEqual(['200', '504']);
  });

  test('a login that names its mirror, or that a rule would send elsewhere, gets to no other origin', async () => {
    const other = await startRegistry({ auth: 'basic' });
    other.readers.app = other.readers['moved/app'] = [];
    const rules = [{ match: { regex: '/v2/moved/(.*)' }, rewrite: `${other.url}/v2/moved/$1` }];
    const { get, manifests } = await mirrored({ mirrors: () => ({ other: oci(other) }), rules });
    expect(await get('/v2/hub/ann/own/manifests/v1', basic('hub/ann:right'))).toHaveBody(manifests.own);
    expect((await get('/v2/other/app/manifests/v1', basic('hub/ann:right'))).status).toBe(401);
    expect((await get('/v2/hub/moved/app/manifests/v1', ANN)).status).toBe(401);
    expect(other.requests).toHaveLength(2);
    expect(logins(other)).toEqual([]);
  });

  test('a login for the proxy opens the mirror, and is not passed on', async () => {
    const users = join(temporaryDirectory(), 'users');
    writeFileSync(users, `ann:${hashSync('right', 4)}\n`);
    const { origin, get, manifests } = await mirrored({ access: { users } });
    for (const path of ['/v2/', '/v2/token', '/v2/hub/team/open/manifests/v1'])
      expect((await get(path, GUESS)).headers['www-authenticate']).toMatch(/^Basic/);
    expect((await get('/v2/', ANN)).status).toBe(200);
    expect(await get('/v2/hub/team/open/manifests/v1', ANN)).toHaveBody(manifests.open);
    expect((await get('/v2/hub/ann/own/manifests/v1', ANN)).text).toMatch('A login for the mirror is not passed on');
    expect(logins(origin, origin.service).join()).not.toMatch('Basic');
    const both = { 'proxy-authorization': ANN.authorization, ...basic('hub/ann:right') };
    expect(await get('/v2/hub/ann/own/manifests/v1', both)).toHaveBody(manifests.own);
  });

  test("a challenge or a redirect leads only where the client may go, and only the registry's own counts", async () => {
    const closed = await startRegistry();
    const { origin, get, clock } = await mirrored({ access: { deny: [closed.authority] } });
    const { realm } = origin;
    origin.realm = `${closed.url}/token`;
    expect(await get('/v2/hub/ann/own/manifests/v1', ANN)).toMatchObject({
      status: 403,
      text: expect.stringContaining('access.deny'),
    });
    origin.realm = realm;
    clock.advance(60_000);
    const redirectsTo = ({ url: base }) => {
      origin.interferes = ({ url }, response) =>
        url.includes('/blobs/') && response.writeHead(307, { location: base + url }).end();
    };
    redirectsTo(closed);
    expect((await get(`/v2/hub/team/open/${BLOB}`, ANN)).status).toBe(403);
    expect(closed.requests).toEqual([]);

    const foreign = await startRegistry();
    redirectsTo(foreign);
    expect((await get(`/v2/hub/team/open/${BLOB}`, ANN)).status).toBe(401);
    expect([logins(foreign), foreign.service.requests]).toEqual([[], []]);
    expect((await get('/v2/hub/ann/own/manifests/v1', GUESS)).text).not.toMatch('secret');
  });

  test('a registry with TLS gets no login sent to a token service without', async () => {
    const [{ tls, caFile }, plain] = await Promise.all([originCertificate(), startRegistry()]);
    const { origin, get } = await mirrored({ upstream: { ca: caFile } }, { tls });
    origin.realm = plain.realm;
    expect((await get('/v2/hub/ann/own/manifests/v1', ANN)).text).toMatch('token service without TLS');
    expect(plain.service.requests).toEqual([]);
  });
});

describe('tags', () => {
  test('a tag is checked with HEAD, and each of its manifests is fetched once, by digest', async () => {
    const { origin, get, send, manifests, proxy } = await mirrored();
    const path = '/v2/hub/team/open/manifests/v1';
    const head = await send('HEAD', path);
    expect(head.headers).toMatchObject({
      'docker-content-digest': digestOf(manifests.open),
      'content-type': MANIFEST,
      'content-length': String(manifests.open.length),
    });
    expect(await get(path)).toHaveBody(manifests.open);
    const next = origin.push('team/open', 'v1', 'another layer');
    expect(await get(path)).toHaveBody(next);
    expect(origin.downloads).toEqual([manifests.open, next].map((each) => `/v2/team/open/manifests/${digestOf(each)}`));
    expect(errorOf(await get('/v2/hub/team/open/manifests/v2'))).toBe('404 MANIFEST_UNKNOWN');
    await proxy.restart({ cache: { offline: true } });
    expect((await send('HEAD', path)).headers['docker-content-digest']).toBe(digestOf(next));
  });

  test('a tag may be called "token"', async () => {
    const { origin, get } = await mirrored();
    origin.push('team/open', 'token', LAYER);
    expect((await get('/v2/hub/team/open/manifests/token')).cacheStatus).toMatch('stored');
  });

  test('a registry that takes no HEAD is asked with GET', async () => {
    const { origin, get, manifests } = await mirrored();
    origin.interferes = ({ method }, response) => method === 'HEAD' && response.writeHead(405).end();
    expect(await get('/v2/hub/team/open/manifests/v1')).toHaveBody(manifests.open);
  });

  test.each([
    ['a 429', (response) => response.writeHead(429).end(), 429, 'fwd-status=429'],
    ['a 503', (response) => response.writeHead(503).end(), 503, 'stale-if-error'],
    ['an outage', (response) => response.destroy(), 502, 'origin-unreachable'],
  ])('in %s the last known image goes to those who had it, and says so', async (_, fail, status, said) => {
    const { origin, get, manifests, clock, settled } = await mirrored();
    for (const path of ['team/open/manifests/v1', 'ann/own/manifests/v1', `ann/own/${BLOB}`])
      await get(`/v2/hub/${path}`, ANN);
    await settled();
    origin.interferes = (_, response) => fail(response);
    for (const pause of [0, 3_600_000]) {
      clock.advance(pause);
      const stale = await get('/v2/hub/team/open/manifests/v1');
      expect(stale).toHaveBody(manifests.open);
      expect(stale.cacheStatus).toMatch(said);
      expect(stale.headers.warning).toMatch(/^299 - ".*last known/);
      expect(await get('/v2/hub/ann/own/manifests/v1', ANN)).toHaveBody(manifests.own);
      expect(await get(`/v2/hub/ann/own/${BLOB}`, ANN)).toHaveBody(LAYER);
      for (const login of [GUESS, BOB])
        for (const path of ['manifests/v1', BLOB])
          expect((await get(`/v2/hub/ann/own/${path}`, login)).status).toBe(status);
      expect((await get('/v2/hub/team/open/manifests/v2')).status).toBe(status);
    }
  });

  test('a tag that was deleted or made private does not come back in an outage', async () => {
    const { origin, get } = await mirrored();
    origin.push('team/gone', 'v1', LAYER);
    const statuses = () =>
      Promise.all(['open', 'gone'].map(async (name) => (await get(`/v2/hub/team/${name}/manifests/v1`, GUESS)).status));
    expect(await statuses()).toEqual([200, 200]);
    origin.readers['team/open'] = ['ann'];
    origin.contents.delete('team/gone/manifests/v1');
    expect(await statuses()).toEqual([401, 404]);
    origin.interferes = (_, response) => response.writeHead(503).end();
    expect(await statuses()).toEqual([503, 503]);
  });

  test("the next page of a list is the mirror's, and referrers keep their filter", async () => {
    const { origin, get } = await mirrored({}, { auth: 'none' });
    const link = `<${origin.url}/v2/team/open/tags/list?n=1&last=v1>; rel="next"`;
    origin.interferes = ({ url }, response) => response.writeHead(200, { link }).end(url);
    const page = await get(`/v2/team/open/tags/list?ns=${origin.authority}&n=1`);
    expect(page).toHaveBody('/v2/team/open/tags/list?n=1');
    expect(page.headers.link).toBe(`</v2/team/open/tags/list?n=1&last=v1&ns=${origin.authority}>; rel="next"`);
    const referrers = `team/open/referrers/${digestOf('x')}?artifactType=a%2Bb`;
    expect(await get(`/v2/hub/${referrers}`)).toHaveBody(`/v2/${referrers}`);
  });
});

describe('layers', () => {
  test.each([false, true])(
    'a shared layer is downloaded once, for whoever may have it (storage: %s)',
    async (storage) => {
      const { origin, get, proxy } = await mirrored({}, { storage });
      origin.push('bob/empty', 'v1');
      origin.push('bob/own', 'v1', LAYER);
      origin.readers['bob/own'] = ['bob'];
      expect(await get(`/v2/hub/ann/own/${BLOB}`, ANN)).toHaveBody(LAYER);
      await proxy.restart();
      expect((await get(`/v2/hub/bob/empty/${BLOB}`, BOB)).status).toBe(404);
      expect((await get(`/v2/hub/bob/own/${BLOB}`, ANN)).status).toBe(401);
      expect(await get(`/v2/hub/bob/own/${BLOB}`, BOB)).toHaveBody(LAYER);
      expect(await get(`/v2/hub/team/open/${BLOB}`)).toHaveBody(LAYER);
      expect(origin.downloads).toHaveLength(1);
      await proxy.restart({ cache: { offline: true } });
      expect(await get(`/v2/hub/team/open/${BLOB}`)).toHaveBody(LAYER);
      expect((await get(`/v2/hub/bob/own/${BLOB}`, ANN)).status).toBe(504);
    },
  );

  test('pulls of two repositories at once share the download', async () => {
    const { origin, get } = await mirrored();
    const layer = content(4 * MiB);
    for (const name of ['a', 'b']) origin.push(name, 'v1', layer);
    const pulls = ['a', 'b', 'a', 'b'].map((name) => get(`/v2/hub/${name}/blobs/${digestOf(layer)}`));
    for (const pull of pulls) expect(await pull).toHaveBody(layer);
    expect(origin.downloads).toHaveLength(1);
  });

  test('a crowd with a login shares one download, and does not wait for an anonymous request', async () => {
    const { origin, get } = await mirrored();
    await get('/v2/hub/ann/own/manifests/v1', ANN);
    let held;
    origin.interferes = (_, response) => !held && (held = response);
    const anonymous = get(`/v2/hub/ann/own/${BLOB}`);
    await eventually(() => expect(held).toBeDefined());
    for (const pull of [1, 2, 3].map(() => get(`/v2/hub/ann/own/${BLOB}`, ANN))) expect(await pull).toHaveBody(LAYER);
    held.writeHead(401).end();
    expect((await anonymous).status).toBe(401);
    expect(origin.downloads.filter((path) => path.endsWith(BLOB))).toHaveLength(1);
  });

  test("a registry that claims to have another's layer does not get it", async () => {
    const hostile = await startRegistry({ auth: 'none' });
    const { get, settled } = await mirrored({ mirrors: () => ({ hostile: oci(hostile) }) });
    await get(`/v2/hub/ann/own/${BLOB}`, ANN);
    await settled();
    hostile.contents.set(`app/${BLOB}`, content(LAYER.length, 'other'));
    await expect(get(`/v2/hostile/app/${BLOB}`)).rejects.toThrow('cut');
  });

  test.each([
    ['stored', {}, digestOf(LAYER)],
    ['too large to store', { maxObjectSize: '100KiB' }, digestOf(LAYER)],
    ['named by SHA-512', {}, `sha512:${createHash('sha512').update(LAYER).digest('hex')}`],
  ])('a layer that is %s arrives whole only with its digest', async (_, cache, digest) => {
    const { origin, get } = await mirrored({ cache });
    origin.contents.set(`app/blobs/${digest}`, content(LAYER.length, 'other'));
    await expect(get(`/v2/hub/app/blobs/${digest}`)).rejects.toThrow('cut');
    origin.contents.set(`app/blobs/${digest}`, LAYER);
    expect(await get(`/v2/hub/app/blobs/${digest}`)).toHaveBody(LAYER);
  });

  test("a tag whose manifest does not have the registry's digest is refused", async () => {
    const { origin, get, manifests } = await mirrored();
    origin.contents.set(`team/open/manifests/${digestOf(manifests.open)}`, '{}');
    expect(await get('/v2/hub/team/open/manifests/v1')).toMatchObject({
      status: 502,
      text: expect.stringContaining('digest'),
    });
  });

  test('ranges work cold and warm, and a download resumes with a new token', async () => {
    const { origin, get } = await mirrored();
    const path = `/v2/hub/team/open/${BLOB}`;
    expect(await get(path, { range: 'bytes=1000-' })).toHaveBody(LAYER.subarray(1000));
    origin.interferes = (_, response) => {
      origin.interferes = () => false;
      origin.forgetTokens();
      response.writeHead(200, { 'content-length': LAYER.length, etag: `"${digestOf(LAYER)}"` });
      return [response.write(LAYER.subarray(0, 5000), () => response.socket.end())];
    };
    expect(await get(path)).toHaveBody(LAYER);
    expect(origin.lastRequest.headers.range).toBe('bytes=5000-');
    await eventually(async () => expect((await get(path, { range: 'bytes=10-19' })).cacheStatus).toMatch('hit'));
    expect(await get(path, { range: 'bytes=10-19' })).toHaveBody(LAYER.subarray(10, 20));
  });
});

test("any worker takes any token, joins another's download of a layer, and has the image in an outage", async () => {
  const origin = await startRegistry();
  const manifest = origin.push('ann/own', 'v1', LAYER);
  origin.readers['ann/own'] = ['ann'];
  const config = { mirrors: { hub: oci(origin) }, workers: 2 };
  const proxy = await serve(origin, config);
  const { get, open } = mirrorClient(proxy.client, () => proxy.url);
  const pull = async () => {
    const login = { authorization: `Bearer ${JSON.parse((await get('/v2/token', ANN)).text).token}` };
    expect(await get('/v2/hub/ann/own/manifests/v1', login)).toHaveBody(manifest);
    expect(await get(`/v2/hub/ann/own/${BLOB}`, login)).toHaveBody(LAYER);
  };
  await Promise.all([1, 2, 3, 4].map(pull));
  origin.downloads.length = 0;

  // The second repository's layer comes from a download that is still running, on whichever worker.
  const layer = content(2 * MiB);
  for (const name of ['a', 'b']) origin.push(name, 'v1', layer);
  const paths = ['a', 'b'].map((name) => `/v2/hub/${name}/blobs/${digestOf(layer)}`);
  let held;
  origin.interferes = ({ url, headers }, response) =>
    url.startsWith('/v2/a/') &&
    headers.authorization &&
    (held = response.writeHead(200, { 'content-length': layer.length, 'content-type': 'application/octet-stream' }));
  const first = get(paths[0]);
  await eventually(() => held.write(layer.subarray(0, MiB)));
  await eventually(async () => expect(await proxy.admin.urls()).toContain(origin.url + paths[0].replace('/hub', '')));
  const second = await open(paths[1]);
  held.end(layer.subarray(MiB));
  for (const answer of [first, second.finish()]) expect(await answer).toHaveBody(layer);
  expect(origin.downloads).toEqual([]);

  origin.stop();
  await eventually(() => Promise.all([1, 2, 3, 4].map(pull)));
  expect((await get(`/v2/hub/ann/own/${BLOB}`, GUESS)).status).toBe(502);
});
