import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { Connection } from '../../../cache/store/sqlite/connection';
import { temporaryDirectory } from '../../support/cleanup';
import { eventually, gate } from '../../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../../support/origin';
import { ngcache, succeeds, writeConfig } from '../../support/process';
import { FRESH, scene } from '../../support/scene';

const PKG = '/debian/pool/main/a/app/app_1.0_amd64.deb';
const PACKAGE = Buffer.from('package');
const ANN = { authorization: 'ann' };
const BOB = { authorization: 'bob' };
const apt = () => scene({ presets: ['apt'] });
const ruled = (rule) => scene({ rules: [{ match: {}, ...rule }] });
const redirect = (response, location, fields) => response.writeHead(302, { location, ...fields }).end();
const blobPath = (blob) => `/v2/app/blobs/sha256:${createHash('sha256').update(blob).digest('hex')}`;

describe('one request makes a bounded number of trips', () => {
  /** Stops a request that is going round in circles, so that the test fails at once. */
  async function trips(client, path, headers, count) {
    let isOver = false;
    const request = client.start('GET', path, headers);
    request.on('response', (response) => response.on('error', () => {}).resume()).on('close', () => (isOver = true));
    request.end();
    await eventually(() => expect(isOver || count() > 50).toBe(true));
    request.destroy();
    return count();
  }

  test.each([{ range: 'bytes=2-' }, { 'if-none-match': '"old"' }])('a wrong digest, asked with %j', async (headers) => {
    const { origin, client } = await scene({ presets: ['oci'] });
    origin.replies({}, 'wrong');
    expect(await trips(client, blobPath('right'), headers, () => origin.requests.length)).toBeLessThan(5);
  });

  test('a far range of an origin that ignores ranges and makes a new tag each time', async () => {
    const { origin, client } = await scene();
    const body = content(4 * MiB);
    origin.handles((request, response) =>
      file(origin, body, { ranges: false, etag: `"${origin.requests.length}"`, pace: () => delay(1) })(
        request,
        response,
      ),
    );
    expect(await trips(client, '/', { range: 'bytes=3000000-' }, () => origin.requests.length)).toBeLessThan(8);
  });

  test('a far range of an origin that ignores ranges and allows one download at a time', async () => {
    const { origin, client } = await scene();
    const body = content(4 * MiB);
    origin.handles((request, response) =>
      request.headers['if-range']
        ? response.writeHead(429).end()
        : file(origin, body, { ranges: false, pace: () => delay(1) })(request, response),
    );
    expect(await trips(client, '/', { range: 'bytes=3000000-' }, () => origin.requests.length)).toBeLessThan(8);
  });
});

describe('who may have a response', () => {
  test('a 304 does not outweigh a HEAD that showed another length', async () => {
    const { origin, client } = await ruled({ ttl: '1h' });
    origin.handles((request, response) =>
      file(origin, Buffer.from(request.headers.authorization ?? 'nobody at all'))(request, response),
    );
    await client.get('/me', ANN);
    expect(await client.get('/me')).toHaveBody('nobody at all');
  });

  test('a 304 with a weak tag is no evidence', async () => {
    const { origin, client } = await ruled({ ttl: '1h' });
    origin.handles(({ headers }, response) => {
      const etag = headers.authorization === 'ann' ? '"1"' : 'W/"1"';
      response.writeHead(headers['if-none-match'] ? 304 : 200, { etag }).end(headers.authorization);
    });
    await client.get('/me', ANN);
    expect(await client.get('/me', BOB)).toHaveBody('bob');
  });

  test.each(['sku', 'skin', 'token'])('redirects that differ in ?%s= lead to different files', async (name) => {
    const { origin, client } = await apt();
    origin.handles((request, response) =>
      request.url === PKG
        ? redirect(response, `/file?${name}=${request.headers.authorization ?? 'any'}`)
        : file(origin, Buffer.from(request.url.slice(-3)))(request, response),
    );
    await client.get(PKG, ANN);
    expect(await client.get(PKG)).toHaveBody('any');
  });

  test.each(['x-secret-seq', 'x-auth-request'])('%s with a short number is a credential', async (field) => {
    const { origin, client } = await apt();
    origin.handles((request, response) =>
      request.headers[field] === '123' ? file(origin, PACKAGE)(request, response) : response.writeHead(403).end(),
    );
    await client.get(PKG, { [field]: '123' });
    expect((await client.get(PKG)).status).toBe(403);
  });

  test('an entry of the first release is not given offline to a client that the origin has refused', async () => {
    const { origin, client, proxy } = await apt();
    origin.handles((request, response) =>
      request.headers['x-entry'] ? file(origin, PACKAGE)(request, response) : response.writeHead(403).end(),
    );
    await client.get(PKG, { 'x-entry': 'good' });
    await proxy.restart({}, async () => {
      const sql = new Connection(join(proxy.cacheDirectory, 'index.sqlite'));
      const names = ['classified', 'credentials', 'unrecognised', 'guarded'];
      await sql.all(
        `UPDATE records SET value = json_remove(value, ${names.map((name) => `'$.value.variants[0].${name}'`)})`,
      );
      await sql.close();
    });
    expect((await client.get(PKG)).status).toBe(403);
    await proxy.restart({ cache: { offline: true } });
    expect((await client.get(PKG)).status).not.toBe(200);
  });

  function withLogin(origin) {
    origin.handles((request, response) => {
      if (request.url === PKG) return redirect(response, request.headers.authorization ? '/file' : '/login');
      file(origin, request.url === '/file' ? PACKAGE : Buffer.from('log in'))(request, response);
    });
  }

  test("an anonymous client's login page does not stand in for a user's package in an outage", async () => {
    const { origin, client } = await apt();
    withLogin(origin);
    await client.get(PKG);
    origin.stop();
    expect((await client.get(PKG, ANN)).text).not.toBe('log in');
  });

  test("an anonymous client's login page does not become the package through export and import", async () => {
    const { origin, client, proxy } = await scene({ presets: ['apt'] }, { clock: { now: Date.now } });
    withLogin(origin);
    await client.get(PKG);
    const cwd = temporaryDirectory();
    const dir = join(cwd, 'second');
    await proxy.restart({ cache: { dir } }, async () => {
      writeConfig(cwd, { presets: ['apt'], cache: { dir: proxy.cacheDirectory } });
      await succeeds(ngcache(['export', 'a.warc'], { cwd }));
      writeConfig(cwd, { presets: ['apt'], cache: { dir } });
      await succeeds(ngcache(['import', 'a.warc'], { cwd }));
    });
    expect(await client.get(PKG, ANN)).toHaveBody(PACKAGE);
  });

  test("a user's answer does not remove everyone's copy", async () => {
    const { origin, client, proxy, clock } = await scene();
    origin.handles(({ headers }, response) => response.writeHead(headers.authorization ? 404 : 200, FRESH).end('a'));
    await client.get('/');
    clock.advance(4_000_000);
    await client.get('/', ANN);
    await proxy.restart({ cache: { offline: true } });
    expect((await client.get('/')).status).toBe(200);
  });

  test('a warning does not show a secret in the URL', async () => {
    const { origin, client, logs } = await scene({ presets: ['oci'] });
    origin.replies({}, 'wrong');
    await client.get(`${blobPath('right')}?token=s3cret`).catch(() => {});
    await eventually(() => expect(JSON.stringify(logs)).toContain('digest'));
    expect(JSON.stringify(logs)).not.toContain('s3cret');
  });
});

describe('which bytes a response is', () => {
  test("under bypass, a 304 from a redirect's new target does not confirm the client's copy", async () => {
    const { origin, client } = await ruled({ followRedirects: true, bypass: true });
    origin.handles((request, response) =>
      request.url === '/latest' ? redirect(response, '/v2') : file(origin, Buffer.from('two'))(request, response),
    );
    expect(await client.get('/latest', { 'if-none-match': '"v1"' })).toHaveBody('two');
  });

  test('under a preset, a 404 behind a redirect with a lifetime is asked again at once', async () => {
    const { origin, client, clock } = await apt();
    let isPublished = false;
    origin.handles(({ url }, response) => {
      if (url === PKG) return redirect(response, '/mirror', FRESH);
      response.writeHead(isPublished ? 200 : 404, { 'last-modified': clock.date(-1e7) }).end();
    });
    await client.get(PKG);
    isPublished = true;
    expect((await client.get(PKG)).status).toBe(200);
  });

  test.each(['no-store', 'private', 'redirected'])('a package heals with an index that is %s', async (kind) => {
    const { origin, client } = await apt();
    let text = 'old';
    origin.handles((request, response) => {
      if (kind === 'redirected' && request.url.startsWith('/debian'))
        return redirect(response, `/mirror${request.url}`);
      const fields = kind !== 'redirected' && request.url.endsWith('InRelease') ? { 'cache-control': kind } : {};
      file(origin, Buffer.from(text), { etag: `"${text}"`, fields })(request, response);
    });
    const install = async () => {
      const { headers } = await client.get('/debian/dists/stable/InRelease');
      if (headers.location) await client.get(headers.location);
      return client.get(PKG);
    };
    await install();
    text = 'new';
    await install();
    expect(await install()).toHaveBody('new');
  });

  test('a purge by a tag that was set through PATCH covers a body that is arriving', async () => {
    const { origin, client, admin } = await scene();
    origin.replies(FRESH, 'first');
    await client.get('/');
    await admin.stats();
    const patched = await admin.call('PATCH', '/api/entry', {
      url: `${origin.url}/`,
      headers: { 'content-type': 'application/json' },
      body: { tags: ['t'] },
    });
    expect(patched.status).toBe(200);
    const rest = gate();
    origin.handles((_, response) => {
      response.writeHead(200, { ...FRESH, 'content-length': 3 }).write('o');
      void rest.opened.then(() => response.end('ld'));
    });
    const slow = await client.open('/', { 'cache-control': 'no-cache' });
    await admin.purge({ tag: 't' });
    origin.replies(FRESH, 'new');
    rest.open();
    await slow.finish();
    expect(await client.get('/')).toHaveBody('new');
  });
});

describe('what has to keep working', () => {
  const blob = content(100 * KiB);

  test('a blob costs one download where the storage host refuses HEAD, has a tag and names the user', async () => {
    const { origin, client, clock } = await scene({ presets: ['oci'] });
    const storage = await startOrigin({ now: clock.now });
    storage.handles((request, response) =>
      request.method === 'HEAD' ? response.writeHead(403).end() : file(storage, blob)(request, response),
    );
    origin.handles(({ headers, url }, response) =>
      redirect(response, `${storage.url}/${url.slice(-64)}?username=${headers.authorization}`),
    );
    for (const user of [ANN, BOB]) expect(await client.get(blobPath(blob), user)).toHaveBody(blob);
    expect(storage.bytesSent).toBe(blob.length);
  });

  test('a blob costs one download where the registry states no length', async () => {
    const { origin, client } = await scene({ presets: ['oci'] });
    origin.handles((_, response) =>
      response.writeHead(200, { 'docker-content-digest': blobPath(blob).slice(-71) }).end(blob),
    );
    for (const user of [ANN, BOB]) expect(await client.get(blobPath(blob), user)).toHaveBody(blob);
    expect(origin.requests.map(({ method }) => method)).toEqual(['GET', 'HEAD']);
  });

  test('a blob costs one download for two users at once, after an anonymous 401', async () => {
    const { origin, client } = await scene({ presets: ['oci'] });
    origin.handles(async (request, response) => {
      if (!request.headers.authorization) return response.writeHead(401).end();
      await delay(100);
      await file(origin, blob)(request, response);
    });
    await client.get(blobPath(blob));
    await Promise.all([ANN, BOB].map((user) => client.get(blobPath(blob), user)));
    expect(origin.bytesSent).toBe(blob.length);
  });

  test('a blob is resumed where each redirect has a new signature of an unknown name', async () => {
    const { origin, client } = await scene({ presets: ['oci'] });
    const pace = (sent, { headers }) => !headers.range && sent > 0 && 'break';
    origin.handles((request, response) =>
      request.url.startsWith('/v2')
        ? redirect(response, `/blob?md5=${origin.requests.length}`)
        : file(origin, blob, { pace })(request, response),
    );
    expect(await client.get(blobPath(blob))).toHaveBody(blob);
  });

  test.each(['alt-used', 'x-requested-with', 'x-moz', 'service-worker', 'available-dictionary', 'device-memory'])(
    "a browser's %s costs no request to the origin",
    async (field) => {
      const { origin, client } = await apt();
      origin.serves(PACKAGE);
      for (let times = 0; times < 2; times++) await client.get(PKG, { [field]: 'trailers' });
      expect(origin.requests).toHaveLength(1);
    },
  );
});
