import { Body } from '../../../cache/store/bodies/body';
import { eventually, gate } from '../../support/eventually';
import { content, file, KiB, MiB } from '../../support/origin';
import { FRESH, scene } from '../../support/scene';

const PKG = '/debian/pool/main/a/app/app_1.0_amd64.deb';
const versions = { '/v1': content(MiB, 1), '/v2': content(MiB, 2) };

/** /latest leads to one of two files with the same size and tag. */
async function moving(rule = {}, redirectFields = {}, options = {}) {
  const parts = await scene({ rules: [{ match: {}, followRedirects: true, ...rule }] });
  const latest = { path: '/v1' };
  parts.origin.handles((request, response) =>
    request.url === '/latest'
      ? response.writeHead(302, { location: latest.path, ...redirectFields }).end()
      : file(parts.origin, versions[request.url], options)(request, response),
  );
  return { ...parts, latest };
}

describe('when a redirect moves', () => {
  test('a broken download is not finished from the new target', async () => {
    const pace = (sent, { url }) => url === '/v1' && sent >= 512 * KiB && ((latest.path = '/v2'), 'break');
    const { client, latest } = await moving({ ttl: '1h' }, {}, { pace });
    await expect(client.get('/latest')).rejects.toThrow('cut');
    expect(await client.get('/latest')).toHaveBody(versions['/v2']);
  });

  test('a stored range is not joined to the new target', async () => {
    const { client, latest } = await moving({ ttl: '1h' });
    await client.get('/latest', { range: 'bytes=0-999' });
    latest.path = '/v2';
    expect(await client.get('/latest')).toHaveBody(versions['/v2']);
  });

  test("a 304 from the new target confirms neither the stored copy nor the client's", async () => {
    const { client, latest } = await moving({ validate: true });
    await client.get('/latest');
    latest.path = '/v2';
    for (const headers of [{ 'if-none-match': '"v1"' }, { range: 'bytes=5-', 'if-range': '"v1"' }, {}])
      expect(await client.get('/latest', headers)).toHaveBody(versions['/v2']);
  });

  test.each([
    [{}, { 'cache-control': 'private, no-store' }, 0, '/v2'],
    [{ ttl: '1h' }, { 'cache-control': 'no-store' }, 0, '/v2'],
    [{}, {}, 0, '/v2'],
    [{}, { 'cache-control': 'max-age=60' }, 59, '/v1'],
    [{}, { 'cache-control': 'max-age=60' }, 61, '/v2'],
    [{ immutable: true }, { 'cache-control': 'private, no-store' }, 61, '/v1'],
  ])('under %j, a redirect with %j leads after %i s to %s', async (rule, fields, seconds, path) => {
    const { client, latest, clock } = await moving(rule, fields);
    await client.get('/latest');
    latest.path = '/v2';
    clock.advance(1000 * seconds);
    expect(await client.get('/latest')).toHaveBody(versions[path]);
  });
});

test('a redirect that stays costs no second download', async () => {
  const { client, origin } = await moving();
  for (let times = 0; times < 3; times++) expect(await client.get('/latest')).toHaveBody(versions['/v1']);
  expect(origin.bytesSent).toBe(MiB);
});

test.each([0, 5])('a slow answer does not replace what a reload stored %i s later', async (seconds) => {
  const { origin, client, clock, proxy } = await scene();
  const late = gate();
  origin.handles((_, response) => late.opened.then(() => response.writeHead(200, FRESH).end('old')));
  const slow = client.get('/');
  await eventually(() => expect(origin.requests).toHaveLength(1));
  clock.advance(1000 * seconds + 1);
  origin.replies(FRESH, 'new');
  await client.get('/', { 'cache-control': 'no-cache' });
  late.open();
  expect([(await slow).text, (await client.get('/')).text]).toEqual(['old', 'new']);
  await proxy.restart();
  expect([(await client.get('/')).text, origin.requests.length]).toEqual(['new', 2]);
});

test('a 304 that names fewer fields in Vary does not widen the stored response', async () => {
  const { origin, client, clock } = await scene();
  origin.handles(({ headers }, response) =>
    headers['if-none-match']
      ? response.writeHead(304, { ...FRESH, vary: 'accept-encoding' }).end()
      : response.writeHead(200, { ...FRESH, etag: '"a"', vary: 'accept-encoding, accept' }).end(headers.accept),
  );
  await client.get('/', { accept: 'short' });
  clock.advance(4_000_000);
  for (const accept of ['short', 'full', 'short']) expect(await client.get('/', { accept })).toHaveBody(accept);
});

test.each([
  [PKG, 0],
  ['/other', 60],
])('%s, missing with an old date, is there %i s after it is published', async (path, seconds) => {
  const { origin, client, clock } = await scene({ presets: ['apt'] });
  origin.replies(404, { 'last-modified': clock.date(-1e7) });
  await client.get(path);
  // The file is older than the error page, as a copied one can be.
  origin.handles(({ headers }, response) => response.writeHead(headers['if-modified-since'] ? 304 : 200).end('file'));
  clock.advance(1000 * seconds);
  expect(await client.get(path)).toHaveBody('file');
});

test.each([true, false])('a package that is published again heals with its index (validators: %s)', async (tagged) => {
  const { origin, client, clock, admin } = await scene({ presets: ['apt'] });
  const publish = (text) => origin.serves(Buffer.from(text), { etag: tagged ? `"${text}"` : null });
  const install = async () => {
    await admin.stats();
    await client.get('/debian/dists/stable/InRelease');
    clock.advance(1);
    return client.get(PKG);
  };
  publish('old');
  await install();
  expect((await install()).cacheStatus).toContain('hit');
  publish('new');
  expect(await install()).toHaveBody('new');
  expect((await install()).cacheStatus).toContain('hit');
});

test('a package heals while its large index is still being written', async () => {
  const { origin, client, admin } = await scene({ presets: ['apt'] });
  origin.serves(Buffer.from('old'));
  await client.get(PKG);
  await admin.stats();
  const [slow, flush] = [gate(), Body.prototype.flush];
  const flushing = jest.spyOn(Body.prototype, 'flush').mockImplementation(function () {
    return slow.opened.then(() => flush.call(this));
  });
  origin.serves(Buffer.alloc(300_000));
  await client.get('/debian/dists/stable/InRelease');
  origin.serves(Buffer.from('new'), { etag: '"new"' });
  const answer = await client.get(PKG);
  flushing.mockRestore();
  slow.open();
  expect(answer).toHaveBody('new');
});

test('a package that is fetched while its index still marks the others stays fresh', async () => {
  const { origin, client, clock, admin, proxy } = await scene({ presets: ['apt'] });
  const { store } = proxy.instance.engine.cache;
  const [slow, rewrite] = [gate(), store.rewrite.bind(store)];
  jest.spyOn(store, 'rewrite').mockImplementation((...given) => slow.opened.then(() => rewrite(...given)));
  origin.serves(Buffer.from('file'));
  await client.get('/debian/dists/stable/InRelease');
  clock.advance(1);
  await client.get(PKG);
  slow.open();
  await admin.stats();
  expect((await client.get(PKG)).cacheStatus).toContain('hit');
});

describe('a change whose answer nobody gets', () => {
  async function stored() {
    const parts = await scene();
    parts.origin.replies(FRESH, 'old');
    await parts.client.get('/');
    return parts;
  }

  test('invalidates when its client leaves, and again when the origin has made it', async () => {
    const { origin, client } = await stored();
    const made = gate();
    origin.handles((request, response) => (request.resume(), made.opened.then(() => response.writeHead(204).end())));
    const put = client.start('PUT', '/').end('new');
    await eventually(() => expect(origin.lastRequest).toMatchObject({ method: 'PUT', complete: true }));
    put.destroy();
    origin.replies(FRESH, 'still old');
    await eventually(async () => expect(await client.get('/')).toHaveBody('still old'));
    origin.replies(FRESH, 'new');
    made.open();
    await eventually(async () => expect(await client.get('/')).toHaveBody('new'));
  });

  test('invalidates when the origin hangs up', async () => {
    const { origin, client } = await stored();
    origin.handles(({ socket }) => socket.destroy());
    expect((await client.send('POST', '/')).status).toBe(502);
    origin.replies(FRESH, 'new');
    expect(await client.get('/')).toHaveBody('new');
  });

  test('does not invalidate if it never got to the origin', async () => {
    const { origin, client } = await stored();
    origin.stop();
    expect((await client.send('PUT', '/')).status).toBe(502);
    expect(await client.get('/')).toHaveBody('old');
  });
});
