import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { gate } from '../support/eventually';
import { LFS_JSON, lfsClient, loginOf, oidOf, startLfs, WAYS } from '../support/lfs';
import { content, KiB, MiB } from '../support/origin';
import { ngcache, serve, succeeds, writeConfig } from '../support/process';
import { scene } from '../support/scene';

const [A, B, C] = [content(200 * KiB, 'a'), content(300, 'b'), content(400, 'c')];
const TOKEN = 'Sec-Ngcache-Token';
const MEMBERS = { readers: ['ann', 'bob'] };

async function lfsScene(repository = {}, config = {}) {
  const lfs = await startLfs();
  const stage = await scene({ presets: ['git'], ...config }, { origin: lfs.server });
  const settle = () => stage.proxy.instance.engine.cache.settle();
  return {
    ...stage,
    lfs,
    repository: lfs.add('app', { objects: [A, B, C], ...repository }),
    as: (user, name = 'app') => lfsClient(stage.client, lfs.endpoint(name), user),
    settle,
    stored: () => settle().then(() => stage.admin.urls()),
    goOffline: () => stage.proxy.restart({ cache: { offline: true } }),
  };
}

test.each(WAYS)('by %s, members cost one download and others get nothing', async (way) => {
  const { lfs, as, stored, settle, logs, admin } = await lfsScene({ way, ...MEMBERS, refusesHead: way === 'query' });
  for (const user of ['ann', 'ann', 'bob']) {
    const answer = await as(user).pull(A);
    expect(answer).toHaveBody(A);
    expect(answer.headers).toMatchObject({ 'cache-control': 'private' });
    expect(answer.headers['x-fetched-with']).toBeUndefined();
    await settle();
  }
  expect([(await as('eve').pull(A)).status, (await as().pull(A)).status]).toEqual([403, 401]);
  expect(lfs.downloads).toEqual([oidOf(A)]);

  const keys = await stored();
  expect(keys).toEqual([`${lfs.endpoint('app')}#ngcache/lfs/sha256:${oidOf(A)}`]);
  const shown = JSON.stringify([
    logs,
    await admin.get('/api/entries'),
    await admin.get('/api/entry', { url: keys[0] }),
  ]);
  expect(shown).toContain(`/objects/ngcache/${oidOf(A)}`);
  expect(lfs.signatures().filter((signature) => shown.includes(signature))).toEqual([]);
  const received = [lfs.server, lfs.storage, lfs.cdn].flatMap(({ requests }) => requests);
  expect(received.filter(({ headers }) => headers[TOKEN.toLowerCase()])).toEqual([]);
});

test('explain, show and purge take the URL from which an object is served', async () => {
  const { lfs, as, settle, admin } = await lfsScene();
  await as().pull(A);
  await settle();
  const url = `${lfs.endpoint('app')}/objects/ngcache/${oidOf(A)}`;
  const key = `${lfs.endpoint('app')}#ngcache/lfs/sha256:${oidOf(A)}`;
  for (const typed of [url, url.replace('http:', 'HTTP:')]) {
    expect(await admin.get('/api/explain', { url: typed })).toMatchObject({
      key,
      stored: true,
      now: { result: 'hit' },
    });
    expect((await admin.get('/api/entry', { url: typed })).url).toBe(key);
  }
  expect(await admin.purge({ url })).toBe(1);
});

test('the batch alone authorises credentials that the storage has served, and it sees no login', async () => {
  const { lfs, as, settle } = await lfsScene({ ...MEMBERS, gzips: true });
  await as('ann').download(await as('ann').action(A), loginOf('ann'));
  await settle();
  expect((await as('ann').pull(A)).cacheStatus).toMatch(/; hit/);
  expect(lfs.storage.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
});

test.each(['query', 'login', 'echo'])('a server that grants every batch unlocks nothing, by %s', async (way) => {
  const { lfs, as, settle } = await lfsScene({ way, ...MEMBERS, grantsAll: true });
  const asMember = { fields: loginOf('ann') };
  expect(await as('ann').pull(A, asMember)).toHaveBody(A);
  await settle();
  lfs.add('fork', { way, grantsAll: true });
  expect((await as('eve').pull(A, { fields: loginOf('eve') })).status).toBe(403);
  expect((await as().pull(A)).status).toBeGreaterThan(400);
  expect((await as('ann', 'fork').pull(A, asMember)).status).toBe(404);
  expect(await as('ann').pull(A, asMember)).toHaveBody(A);
  expect(lfs.downloads).toHaveLength(1);
});

test.each([
  ['of another size', { instead: Buffer.from('Please log in') }],
  ['of unstated size', { instead: Buffer.from('Please log in'), serving: { chunked: true, ranges: false } }],
])('a page %s does not confirm an object', async (_, changes) => {
  const { lfs, as, settle, repository } = await lfsScene(MEMBERS);
  await as('ann').pull(A);
  await settle();
  Object.assign(repository, changes);
  const { body } = await as('bob')
    .pull(A)
    .catch((cut) => cut);
  expect([body?.equals(A) ?? false, lfs.downloads.length]).toEqual([false, 2]);
});

test("a server cannot fetch a neighbour's object with one user's login and hand it to another", async () => {
  const { lfs, as, settle } = await lfsScene({ way: 'login', ...MEMBERS });
  const decoy = Buffer.alloc(B.length);
  const evil = lfs.add('evil', { way: 'login', grantsAll: true, objects: [B], instead: decoy });
  evil.action = { href: `${lfs.endpoint('app')}/objects/${oidOf(B)}` };
  expect(await as('ann', 'evil').pull(B)).toHaveBody(B);
  await settle();
  evil.action = undefined;
  const { body } = await as('eve', 'evil')
    .pull(B)
    .catch((cut) => cut);
  expect([body?.equals(B) ?? false, lfs.downloads.length]).toEqual([false, 2]);
});

test.each([
  ['other bytes', { instead: content(A.length, 'other') }, A],
  ['another size', {}, { oid: oidOf(A), size: A.length + 1 }],
  ['another size, unstated', { serving: { chunked: true } }, { oid: oidOf(A), size: A.length + 1 }],
  ['no-store', { serving: { fields: { 'cache-control': 'no-store' } } }, A],
  ['a 404 with a lifetime', { grantsAll: true, objects: [] }, A],
])('a download with %s is not stored', async (_, repository, wanted) => {
  const { lfs, as, stored } = await lfsScene(repository, { cache: { record: true } });
  await as()
    .pull(wanted)
    .catch(() => {});
  expect([lfs.storage.requests.length, await stored()]).toEqual([1, []]);
});

test("a grant holds for one client, one object and one lifetime, and the object's URL gives nothing", async () => {
  const { lfs, as, client, clock, stored } = await lfsScene({ ...MEMBERS, action: { expires_in: 60 } });
  await Promise.all([A, B].map((bytes) => as('ann').pull(bytes)));
  const [key] = await stored();
  const { href, header } = await as('ann').action(A);
  const [payload, signature] = header[TOKEN].split('.');
  const forged = Buffer.from(Buffer.from(payload, 'base64url').toString().replace(oidOf(A), oidOf(B)));
  const statuses = [
    await client.get(href),
    await client.get(href, loginOf('ann')),
    await client.get(key),
    await client.get(href, { [TOKEN]: 'nonsense' }),
    await client.get(href.replace(oidOf(A), oidOf(B)), header),
    await client.get(href.replace('/app.git', '/fork.git'), header),
    await client.get(href, { [TOKEN]: `${forged.toString('base64url')}.${signature}` }),
    await client.with({ localAddress: '127.0.0.2' }).get(href, header),
  ].map(({ status }) => status);
  expect(statuses).toEqual([401, 404, 404, 401, 307, 307, 307, 307]);

  expect(await client.get(href, header)).toHaveBody(A);
  clock.advance(60_000);
  const { location } = (await client.get(href, header)).headers;
  expect((await client.get(location, header)).cacheStatus).toMatch(/fwd=bypass/);
  expect(lfs.storage.lastRequest.headers[TOKEN.toLowerCase()]).toBeUndefined();
});

test('a resumed download gets its range, and near the start it fills the cache', async () => {
  const large = content(9 * MiB);
  const { lfs, as, stored, settle } = await lfsScene({ objects: [A, large] });
  const from = (bytes, start) => as().pull(bytes, { range: `bytes=${start}-${bytes.length - 1}` });
  for (const start of [70_000, 5]) {
    const answer = await from(A, start);
    expect([answer.status, answer.body.equals(A.subarray(start))]).toEqual([206, true]);
    await settle();
  }
  expect(await from(large, large.length - 10)).toHaveBody(large.subarray(-10));
  expect([lfs.storage.bytesSent, await stored()]).toEqual([A.length + 10, [expect.stringContaining(oidOf(A))]]);
});

test('a download that breaks off is resumed and stored', async () => {
  const pace = (sent, { headers }) => (sent > 0 && !headers.range ? 'break' : undefined);
  const { lfs, as, stored } = await lfsScene({ way: 'header', serving: { pace } });
  expect(await as().pull(A)).toHaveBody(A);
  expect([lfs.cdn.bytesSent, (await stored()).length]).toEqual([A.length, 1]);
});

test('a client is sent to a storage host that wants a login of its own', async () => {
  const { lfs, as } = await lfsScene();
  lfs.storage.replies(401);
  const { status, headers } = await as().pull(A);
  expect([status, headers.location]).toEqual([307, lfs.storage.url + lfs.storage.lastRequest.url]);
});

test('what is not a plain download is left as the server said it', async () => {
  const { lfs, as, proxy, client } = await lfsScene();
  const [upload] = (await as().batch([A], { operation: 'upload' })).objects;
  expect(upload.actions.upload).toEqual({ href: `${lfs.endpoint('app')}/objects/${oidOf(A)}` });
  const hrefs = [(await as().action(A, { fields: { origin: 'http://page.example' } })).href];
  for (const config of [
    { presets: [] },
    { rules: [{ match: { url: `${lfs.storage.url}/**` }, deny: true }] },
    { rules: [{ match: { url: `${lfs.server.url}/**` }, bypass: true }] },
    { access: { deny: [lfs.storage.authority] } },
  ]) {
    await proxy.reload(config);
    hrefs.push((await as().action(A)).href);
  }
  expect(hrefs.filter((href) => !href.startsWith(lfs.storage.url))).toEqual([]);

  await proxy.reload({});
  const granted = (download, more) => ({ objects: [{ oid: oidOf(A), size: 5, actions: { download } }], ...more });
  const answers = [
    granted({ href: lfs.storage.url }, { transfer: 'tus' }),
    granted({ href: 'file:///object' }),
    granted({ href: `${lfs.storage.url}/a\r\nX: y` }),
    granted({ href: lfs.storage.url, header: { a: 'b\r\nX: y' } }),
    [],
  ];
  for (const text of [...answers.map((answer) => JSON.stringify(answer)), '{']) {
    lfs.server.replies({ 'content-type': LFS_JSON }, text);
    const body = JSON.stringify({ operation: 'download', objects: [] });
    const answer = await client.send('POST', '/app.git/info/lfs/objects/batch', { 'content-type': LFS_JSON }, body);
    expect(text === '{' ? answer.text : JSON.parse(answer.text)).toEqual(text === '{' ? text : JSON.parse(text));
  }
});

test('offline, each login gets any subset of what it was last granted', async () => {
  const { lfs, as, repository, settle, goOffline, proxy } = await lfsScene({ readers: ['ann', 'bob', 'eve'] });
  for (const [user, bytes] of [
    ['ann', A],
    ['ann', B],
    ['ann', C],
    ['bob', B],
    ['eve', B],
  ]) {
    await as(user).pull(bytes);
    await settle();
  }
  Object.assign(repository, { objects: [A, B], ...MEMBERS });
  await as('ann').batch([C]);
  await as('eve').batch([B]);
  await goOffline();
  const requests = lfs.server.requests.length;

  const granted = async (user) => (await as(user).batch([C, B, A])).objects.map(({ actions }) => Boolean(actions));
  expect(await Promise.all(['ann', 'bob', 'eve'].map(granted))).toEqual([
    [false, true, true],
    [false, true, false],
    [false, false, false],
  ]);
  expect([(await as().pull(A)).status, lfs.server.requests.length]).toEqual([401, requests]);
  const action = await as('bob').action(B);
  expect(await as('bob').download(action)).toHaveBody(B);
  const claiming = (changes) => {
    const [payload, signature] = action.header[TOKEN].split('.');
    const grant = JSON.stringify({ ...JSON.parse(Buffer.from(payload, 'base64url')), ...changes });
    return as().download({
      ...action,
      header: { [TOKEN]: `${Buffer.from(grant).toString('base64url')}.${signature}` },
    });
  };
  expect([(await claiming({ credentials: undefined })).status, (await claiming({ size: 1 })).status]).toEqual([
    504, 403,
  ]);
  await proxy.reload({ cache: { offline: false } });
  expect((await as('bob').download(action)).status).toBe(403);
});

test('an archive carries the public objects to a proxy that is offline, and only with their digests', async () => {
  const { lfs, as, settle, proxy } = await lfsScene({ way: 'redirect' });
  lfs.add('secret', { objects: [C], ...MEMBERS });
  await Promise.all([as().pull(A), as().pull(B), as('ann', 'secret').pull(C)]);
  await settle();
  const cwd = temporaryDirectory();
  const cli = async (cache, ...args) => {
    writeConfig(cwd, { cache: { dir: cache } });
    return JSON.parse(await succeeds(ngcache([...args, '--json'], { cwd })));
  };
  expect(await cli(proxy.cacheDirectory, 'export', 'all.warc')).toMatchObject({ skipped: { credentials: 1 } });
  const archive = readFileSync(join(cwd, 'all.warc'), 'latin1');
  expect(lfs.signatures().filter((signature) => archive.includes(signature))).toEqual([]);
  writeFileSync(
    join(cwd, 'all.warc'),
    archive.replaceAll(`lfs/sha256:${oidOf(B)}`, `lfs/sha256:${oidOf(C)}`),
    'latin1',
  );
  expect(await cli('imported', 'import', 'all.warc')).toMatchObject({ imported: 1 });

  await proxy.restart({ cache: { dir: join(cwd, 'imported'), offline: true } });
  const action = await as().action(A);
  await proxy.restart({ cache: { dir: join(cwd, 'imported'), offline: true } }, () =>
    rmSync(join(cwd, 'imported/lfs.key')),
  );
  expect(await as().download(action)).toHaveBody(A);
  expect([(await as().pull(C)).status, (await as('ann', 'secret').pull(C)).status]).toEqual([404, 404]);
});

test('twenty pulls by two members cost one download across workers', async () => {
  const lfs = await startLfs();
  const { open, opened } = gate();
  lfs.add('app', { objects: [A], ...MEMBERS, serving: { pace: (sent) => sent > 0 && opened } });
  const { client } = await serve(lfs.server, { presets: ['git'], workers: 2 });
  // Each request has a connection of its own, and the workers take them in turns.
  const responses = await Promise.all(
    Array.from({ length: 20 }, async (_, index) => {
      const { href, header } = await lfsClient(client, lfs.endpoint('app'), MEMBERS.readers[index % 2]).action(A);
      return client.open(href, header);
    }),
  );
  open();
  for (const response of responses) expect(await response.finish()).toHaveBody(A);
  expect(lfs.downloads).toEqual([oidOf(A)]);
});
