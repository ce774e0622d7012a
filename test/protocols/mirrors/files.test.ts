import { eventually } from '../../support/eventually';
import { content, KiB } from '../../support/origin';
import { serve } from '../../support/process';
import { FRESH, scene } from '../../support/scene';
import { mirrorScene, visitorOf } from './mirror-scene';

test('a mirror and the proxy share one entry, with ranges and HEAD, also offline', async () => {
  const { origin, proxy, client, visitor, admin, logs } = await mirrorScene();
  const body = content(200 * KiB);
  origin.serves(body, { fields: { 'content-type': 'application/zip' } });
  expect((await visitor.get('/m/a%20b.zip?v=1')).body).toEqual(body);
  expect(origin.lastRequest).toMatchObject({ url: '/base/a%20b.zip?v=1', headers: { host: origin.authority } });
  expect(await admin.urls()).toEqual([`${origin.url}/base/a%20b.zip?v=1`]);
  expect((await client.get('/base/a%20b.zip?v=1')).cacheStatus).toMatch(/hit/);
  expect((await visitor.send('HEAD', '/m/a%20b.zip?v=1')).headers['content-length']).toBe(String(body.length));
  await eventually(() =>
    expect(logs.find(({ msg }) => msg === 'request').url).toBe(`${origin.url}/base/a%20b.zip?v=1`),
  );

  await proxy.restart({ cache: { offline: true } });
  expect(await visitor.get('/m/a%20b.zip?v=1', { range: 'bytes=5-9' })).toMatchObject({
    status: 206,
    body: body.subarray(5, 10),
  });
  expect((await visitor.get('/m/other')).status).toBe(504);
  expect(origin.requests).toHaveLength(1);
});

test('without mirrors a path is refused as before, and a reload adds and removes them', async () => {
  const { origin, proxy } = await scene();
  const visitor = visitorOf(() => proxy.url);
  origin.replies(FRESH, 'file');
  expect(await visitor.get('/m/a')).toMatchObject({ status: 400, text: expect.stringMatching(/This is a proxy/) });
  await proxy.reload({ mirrors: { m: { origin: origin.url } } });
  expect((await visitor.get('/m/a')).text).toBe('file');
  await proxy.reload({ mirrors: { other: { origin: origin.url } } });
  expect((await visitor.get('/m/a')).status).toBe(404);
});

test('redirects lead through the mirror where it reaches, and are otherwise left to the client', async () => {
  const { origin, cdn, cdnPath, proxy, client, visitor, logs } = await mirrorScene();
  const leadsTo = async (location) => {
    origin.replies(302, { location });
    return (await visitor.get('/m/dir/a')).headers.location;
  };
  expect(await leadsTo('b?c')).toBe(`${proxy.url}/m/dir/b?c`);
  expect(await leadsTo('/base/b')).toBe(`${proxy.url}/m/b`);
  expect(await leadsTo(`${cdn.url}/files/b`)).toBe(`${proxy.url}${cdnPath}/b`);
  expect(await leadsTo('/basement')).toBe(`${origin.url}/basement`);
  expect(await leadsTo('/base/../b')).toBe(`${origin.url}/b`);
  expect(await leadsTo(`${cdn.url}/other?token=hunter2`)).toBe(`${cdn.url}/other?token=hunter2`);
  expect(cdn.requests).toEqual([]);
  expect(logs.filter(({ level }) => level === 40).map(({ to }) => to)).toEqual([origin.url, cdn.url]);

  origin.replies(301, { location: '/base/b', ...FRESH });
  for (let round = 0; round < 3; round++)
    expect((await visitor.get('/m/moved')).headers.location).toBe(`${proxy.url}/m/b`);
  expect((await client.get('/base/moved')).headers.location).toBe('/base/b');
});

test("what speaks for the origin's host does not speak for the proxy's", async () => {
  const { origin, visitor } = await mirrorScene();
  const fields = { 'set-cookie': 'a=b', 'strict-transport-security': 'max-age=9', 'content-type': 'text/html' };
  origin.replies({ 'cache-control': 'public, max-age=60', ...fields }, 'page');
  for (let round = 0; round < 3; round++) {
    const { headers } = await visitor.get('/m/a', { cookie: 'other=1', 'x-forwarded-for': '192.0.2.1' });
    expect(Object.keys(headers).filter((name) => name in fields)).toEqual(['content-type']);
    expect(headers['content-security-policy']).toBe('sandbox');
  }
  expect(Object.keys(origin.lastRequest.headers).filter((name) => /cookie|forwarded/.test(name))).toEqual([]);
});

test.each([
  ['npm', null, '/a/-/a-1.0.0.tgz', '/a'],
  ['pypi', null, '/f/a-1.0.tar.gz', '/simple/a/'],
  ['cargo', null, '/api/v1/crates/a/1.0.0/download', '/1/a'],
  ['files', 'go', '/a.test/b/@v/v1.0.0.zip', '/a.test/b/@v/list'],
  ['files', 'maven', '/g/a/1.0/a-1.0.jar', '/g/a/1-SNAPSHOT/a-1-SNAPSHOT.jar'],
  ['files', 'apt', '/pool/main/a_1.0_all.deb', '/dists/stable/main/Contents'],
])(
  'a private %s mirror (%s) keeps files and validates indexes, and other URLs stay as they were',
  async (kind, preset, file, index) => {
    const { origin, client, visitor, admin } = await mirrorScene({ kind, ...(preset && { preset }) });
    origin.serves(Buffer.from('{}'));
    for (const path of [`/m${file}`, `/m${index}`]) await visitor.get(path);
    await client.get(`/elsewhere${index}`);
    await admin.stats();
    expect((await visitor.get(`/m${file}`)).cacheStatus).toMatch(/hit/);
    expect((await visitor.get(`/m${index}`)).cacheStatus).toMatch(/fwd-status=304/);
    expect((await client.get(`/elsewhere${index}`)).cacheStatus).toMatch(/hit/);
  },
);

test("explain, show and purge take a mirror's URL, or its path", async () => {
  const { origin, proxy, admin } = await mirrorScene({ kind: 'npm' });
  origin.serves(Buffer.from('file'));
  const [path, url] = ['/m/a/-/a-1.tgz', `${origin.url}/base/a/-/a-1.tgz`];
  expect((await admin.call('POST', '/api/fetch', { body: { url: path } })).json).toMatchObject({
    status: 200,
    result: 'miss',
  });
  for (const asked of [path, proxy.url + path]) {
    const explanation = await admin.get('/api/explain', { url: asked });
    expect(explanation).toMatchObject({ url, stored: true, last: { result: 'miss' }, now: { result: 'hit' } });
    expect(explanation.now.steps[0].text).toBe('The mirror "m" stands for this URL.');
    expect((await admin.get('/api/entry', { url: asked })).url).toBe(url);
  }
  expect((await admin.call('GET', '/api/explain', { url: '/other/a' })).json.error).toMatch(/No mirror has this path/);
  expect(await admin.purge({ url: proxy.url + path })).toBe(1);
});

test("explain names the mirror that caches an origin's HTTPS URL", async () => {
  const { admin } = await mirrorScene({ origin: 'https://files.test/base' });
  const about = (path) => admin.get('/api/explain', { url: `https://files.test${path}` });
  const [mirrored, other] = [await about('/base/a.zip'), await about('/basement/a.zip')];
  expect(mirrored.now.steps.at(-1).text).toMatch(/through the mirror "m"/);
  expect(other.now.steps.at(-1).text).toMatch(/"ngcache run" and the library do cache it/);
});

test('workers download a document once, and each client gets its own links', async () => {
  const { origin, m } = await mirrorScene({ kind: 'npm', login: { token: 'hunter2' } });
  const proxy = await serve(origin, { workers: 2, access: { ownNames: ['*.example'] }, mirrors: { m } });
  const document = (base) => JSON.stringify({ readme: 'x'.repeat(300 * KiB), tarball: `${base}/a.tgz` });
  origin.serves(Buffer.from(document(m.origin)), { fields: { 'cache-control': 'public, max-age=60' } });
  const visitor = visitorOf(() => proxy.url);
  const hosts = ['a', 'b', 'c', 'd', 'e', 'f'].map((name) => `${name}.example`);
  const answers = await Promise.all(hosts.map((host) => visitor.get('/m/a', { host })));
  expect(answers.map(({ text }, index) => text === document(`http://${hosts[index]}/m`))).toEqual(
    hosts.map(() => true),
  );
  expect(origin.bytesSent).toBe(document(m.origin).length);
  expect(new Set(origin.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(['Bearer hunter2']));
  origin.replies(401);
  expect((await proxy.client.get('/base/a')).status).toBe(401);
});
