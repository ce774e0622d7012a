import { createHash } from 'node:crypto';
import { rmSync } from 'node:fs';
import { gunzipSync, gzipSync } from 'node:zlib';
import { Fields } from '../../http/fields';
import { formatLock, parseLock } from '../../protocols/lock/format';
import { lockedUrl } from '../../protocols/lock/urls';
import { Warming } from '../../protocols/lock/warming';
import { startBucket } from '../support/bucket';
import { tunnelThrough } from '../support/client';
import { gitClient, gitIn, gitServer } from '../support/git';
import { lfsClient, startLfs, WAYS } from '../support/lfs';
import { frozen, locking } from '../support/lock';
import { content, file, KiB, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const stage = (config = {}, options = {}) => scene({ ...config, cache: { record: true, ...config.cache } }, options);
const linesOf = ({ text }, origin) => text.replaceAll(origin.url, '').split('\n').slice(1, -1);
const download = (bytes) => `GET 200 size=${bytes.length} sha256=${sha256(bytes)}`;
const warming = (proxy, lock) =>
  frozen(proxy, lock, async () => {
    const errands = new Warming(proxy.instance.engine, parseLock(lock.text, 'a'), Fields.none).errands();
    for (const { fetch } of errands) await fetch();
  });
const RELOAD = { 'cache-control': 'no-cache' };

describe.each([
  ['small', 100],
  ['large', 300 * KiB],
])('a %s body', (_, size) => {
  const [old, newer] = [content(size, 'old'), content(size, 'new')];

  async function replaced(config, fields) {
    const all = await stage(config);
    all.origin.serves(old, { fields });
    const lock = await locking(all.proxy, () => all.client.get('/a'));
    all.origin.serves(newer, { etag: '"v2"', fields });
    expect(sha256((await all.client.get('/a', RELOAD)).body)).toBe(sha256(newer));
    await all.proxy.instance.engine.cache.settle();
    return { ...all, lock };
  }

  test('is served after a newer one was stored, as a range and to a HEAD too, until its URL is purged', async () => {
    const { origin, proxy, client, admin, lock } = await replaced();
    expect(linesOf(lock, origin)).toEqual([`/a ${download(old)}`]);
    await proxy.restart();
    const asked = origin.requests.length;
    const findings = await frozen(proxy, lock, async () => {
      expect(sha256((await client.get('/a', RELOAD)).body)).toBe(sha256(old));
      expect(await client.get('/a', { range: 'bytes=10-19' })).toMatchObject({
        status: 206,
        body: old.subarray(10, 20),
      });
      expect(sha256((await client.get('/a', { 'if-none-match': '"v1", "v2"' })).body)).toBe(sha256(old));
      expect((await client.send('HEAD', '/a')).headers.etag).toBe('"v1"');
    });
    expect([findings, origin.requests.length]).toEqual([[], asked]);
    expect(sha256((await client.get('/a')).body)).toBe(sha256(newer));

    await admin.purge({ url: `${origin.url}/a` });
    expect(await admin.urls()).toEqual([]);
    const [finding] = await frozen(proxy, lock, async () => expect((await client.get('/a')).status).toBe(403));
    expect(finding).toMatch(new RegExp(`^GET ${origin.url}/a: .*${sha256(old)}.*${sha256(newer)}`));
  });

  test.each(['no-store', 'private'])('that says %s is checked, and never kept', async (control) => {
    const { origin, proxy, client, admin, lock } = await replaced({}, { 'cache-control': control });
    expect(await admin.urls()).toEqual([]);
    expect(await frozen(proxy, lock, () => client.get('/a'))).toHaveLength(1);
    origin.serves(old, { fields: { 'cache-control': control } });
    expect(
      await frozen(proxy, lock, async () => expect(sha256((await client.get('/a')).body)).toBe(sha256(old))),
    ).toEqual([]);
  });

  test('comes from the bucket by its digest, though it was compressed and has been replaced', async () => {
    const { config } = await startBucket();
    const { origin, proxy, client, clock } = await stage(config);
    const publish = (bytes, etag) => origin.serves(gzipSync(bytes), { etag, fields: { 'content-encoding': 'gzip' } });
    publish(old, '"v1"');
    const lock = await locking(proxy, () => client.get('/a'));
    publish(newer, '"v2"');
    clock.advance(5000);
    await client.get('/a', RELOAD);
    await proxy.restart();
    const second = await stage(config, { origin, clock });
    origin.requests.length = 0;
    const command = async () => expect(sha256(gunzipSync((await second.client.get('/a')).body))).toBe(sha256(old));
    expect([await frozen(second.proxy, lock, command), origin.requests]).toEqual([[], []]);
  });
});

test('the origin is asked where the cache has another version that is still fresh, or a lost body', async () => {
  const [locked, other] = [content(300 * KiB, 'locked'), content(300 * KiB, 'other')];
  const first = await stage();
  const { origin, proxy, client } = await stage({}, { origin: first.origin });
  origin.serves(other);
  await client.get('/a');
  origin.serves(locked, { etag: '"v2"' });
  const lock = await locking(first.proxy, () => first.client.get('/a'));
  const command = async () => expect(sha256((await client.get('/a')).body)).toBe(sha256(locked));
  expect(await frozen(proxy, lock, command)).toEqual([]);
  expect(proxy.bodyFiles()).toHaveLength(1);
  await proxy.restart({}, () => rmSync(proxy.bodyFiles()[0]));
  expect(await frozen(proxy, lock, command)).toEqual([]);
});

test.each([
  ['with a length', false, {}],
  ['in chunks', true, {}],
  ['as a range', false, { range: 'bytes=1-' }],
])('a changed body that is too large to hold never looks whole, %s', async (_, chunked, fields) => {
  const { origin, proxy, client } = await stage();
  const bytes = content(9 * MiB);
  const options = { chunked, fields: { 'cache-control': 'no-store' } };
  origin.serves(bytes, options);
  const lock = await locking(proxy, () => client.get('/a', fields));
  const expected = sha256(bytes.subarray(fields.range ? 1 : 0));
  await frozen(proxy, lock, async () => expect(sha256((await client.get('/a', fields)).body)).toBe(expected));
  origin.serves(Buffer.concat([Buffer.from('!'), bytes.subarray(1)]), options);
  const command = () => expect(client.get('/a', fields)).rejects.toThrow('the body was cut');
  expect(await frozen(proxy, lock, command)).toHaveLength(1);
});

test('a large body is still checked when its client makes do with the beginning', async () => {
  const { origin, proxy, client } = await stage();
  const text = `ngcache-lock 1\n${origin.url}/a ${download(content(16 * MiB, 'locked'))}`;
  origin.serves(content(16 * MiB), { fields: { 'cache-control': 'no-store' } });
  expect(await frozen(proxy, { text }, async () => (await client.open('/a')).leave())).toHaveLength(1);
});

test('nothing is sent of a small file that has grown, and a large one that breaks off fails the run', async () => {
  const { origin, proxy, client } = await stage();
  const text = `ngcache-lock 1
    ${origin.url}/small ${download(Buffer.alloc(MiB))}
    ${origin.url}/large GET 200 size=${10 * MiB} sha256=${sha256('')}`;
  origin.handles(({ url }, response) => {
    response.writeHead(200, { 'cache-control': 'no-store' }).write(Buffer.alloc(9 * MiB));
    if (url === '/small') response.end();
    else response.socket.end();
  });
  const findings = await frozen(proxy, { text }, async () => {
    expect((await client.get('/small')).status).toBe(403);
    await expect(client.get('/large')).rejects.toThrow('the body was cut');
  });
  expect(findings).toEqual([expect.stringContaining('/small: the lock'), expect.stringContaining('/large: it broke')]);
});

test('the locked bytes in a coding go only to a client that undoes it, from the origin or the cache', async () => {
  const { origin, proxy, client } = await stage();
  const lock = { text: `ngcache-lock 1\n${origin.url}/a ${download('a')}` };
  origin.serves(Buffer.concat([gzipSync('a'), Buffer.from('\0\nmore')]), { fields: { 'content-encoding': 'gzip' } });
  const gets = (fields, status) => async () => expect((await client.get('/a', fields)).status).toBe(status);
  for (let round = 0; round < 2; round++) {
    expect(await frozen(proxy, lock, gets({}, 403))).toEqual([expect.stringContaining('did not ask for')]);
    expect(await frozen(proxy, lock, gets({ 'accept-encoding': 'gzip' }, 200))).toEqual([]);
  }
  expect(await frozen(proxy, await locking(proxy, gets({}, 200)), gets({}, 200))).toEqual([]);
});

test('at the address of a token, only a token goes unlisted', async () => {
  const { origin, proxy, client } = await stage({ presets: ['oci'] });
  let count = 0;
  origin.handles(({ url }, response) => response.end(url === '/token' ? `{"token":"${count++}"}` : `file ${count}`));
  const statuses = async (...paths) => (await Promise.all(paths.map((path) => client.get(path)))).map((r) => r.status);
  const lock = await locking(proxy, async () => [await client.get('/token'), await client.get('/npm/token')]);
  expect(linesOf(lock, origin)).toEqual([`/npm/token ${download('file 1')}`]);
  const findings = await frozen(proxy, lock, async () => {
    expect((await client.get('/token')).text).toBe('{"token":"1"}');
    expect(await statuses('/npm/token', '/a?offline_token=1')).toEqual([403, 403]);
  });
  expect(findings).toHaveLength(2);
});

test('a refusal quotes the origin in a way that no shell runs', async () => {
  const { origin, proxy, client } = await stage();
  origin.handles((_, response) => response.writeHead(302, { location: '/b;pwd&pwd|$(pwd)' }).end());
  const command = async () => expect((await client.get('/a')).text).toMatch(/^[^;&|$]+\/b%3Bpwd[^;&|$]+$/);
  expect(await frozen(proxy, { text: `ngcache-lock 1\n${origin.url}/a GET 404` }, command)).toHaveLength(1);
});

test('the lock is the same whatever the coding, the conditions, the range, and however much the client reads', async () => {
  const { origin, proxy, client } = await stage();
  const bytes = content(2 * MiB);
  origin.handles((request, response) => {
    const isCoded = /gzip/.test(request.headers['accept-encoding']);
    const fields = { 'cache-control': 'no-store', ...(isCoded && { 'content-encoding': 'gzip' }) };
    expect(request.headers['accept-encoding'] ?? '').not.toMatch(/zstd/);
    return file(origin, isCoded ? gzipSync(bytes) : bytes, { fields })(request, response);
  });
  for (const command of [
    () => client.get('/a', { 'accept-encoding': 'zstd, gzip' }),
    () => client.get('/a', { 'if-none-match': '"v1"' }),
    async () => expect((await client.get('/a', { range: 'bytes=5-9' })).body).toEqual(bytes.subarray(5, 10)),
    async () => (await client.open('/a')).leave(),
  ])
    expect(linesOf(await locking(proxy, command), origin)).toEqual([`/a ${download(bytes)}`]);
});

test('each Accept gets its own form, even from an origin that does not say Vary', async () => {
  const { origin, proxy, client } = await stage();
  origin.handles(({ headers: { accept } }, response) =>
    response.writeHead(200, { 'content-type': accept, 'cache-control': 'no-cache', etag: `"${accept}"` }).end(accept),
  );
  const command = async () => {
    for (const accept of ['text/a', 'text/b']) expect((await client.get('/a', { accept })).text).toBe(accept);
  };
  const lock = await locking(proxy, command);
  origin.stop();
  expect([lock.findings, await frozen(proxy, lock, command)]).toEqual([[], []]);
});

test('a signed redirect leaves no secret in the file, and is followed with a new signature', async () => {
  const { origin, proxy, client } = await stage();
  let signature = 1000;
  origin.handles(({ url }, response) => {
    const signed = () => `/object?id=7&X-Amz-Date=${signature}&X-Amz-Signature=s${signature}`;
    if (url === '/a') response.writeHead(302, { location: (signature++, signed()) }).end(signed());
    else response.writeHead(url === signed() ? 200 : 403, { 'cache-control': 'private' }).end('bytes');
  });
  const command = async () =>
    expect(await client.get((await client.get('/a')).headers.location)).toMatchObject({ status: 200, text: 'bytes' });
  const lock = await locking(proxy, command);
  const hidden = '/object?id=7&X-Amz-Date=[hidden]&X-Amz-Signature=[hidden]';
  expect(linesOf(lock, origin)).toEqual([`/a GET 302 location=${hidden}`, `${hidden} ${download('bytes')}`]);
  expect(await locking(proxy, command)).toEqual(lock);
  signature++;
  expect(await frozen(proxy, lock, command)).toEqual([]);
  expect([await warming(proxy, lock), origin.lastRequest.url]).toEqual([[], expect.stringContaining(`=s${signature}`)]);
  expect(lockedUrl('https://a.test/b;jsessionid=1?se=2')).toBe('https://a.test/b;jsessionid=[hidden]?se=2');
});

test('a redirect and a 404 stay as they were, and without a copy a change fails', async () => {
  const { origin, proxy, client, admin } = await stage();
  origin.handles(({ url }, response) => response.writeHead(url === '/a' ? 302 : 404, { location: '/v1' }).end('echo'));
  const both = async () => [await client.get('/a'), await client.get('/b')];
  const lock = await locking(proxy, both);
  origin.handles(({ url }, response) => response.writeHead(url === '/a' ? 302 : 200, { location: '/v2' }).end('echo'));
  await both();
  const locked = [
    { status: 302, headers: { location: '/v1' }, text: '' },
    { status: 404, text: '' },
  ];
  expect(await frozen(proxy, lock, async () => expect(await both()).toMatchObject(locked))).toEqual([]);
  await admin.purge({ all: true });
  expect(await frozen(proxy, lock, both)).toEqual([
    expect.stringMatching(/302 to \S+v1, but .* 302 to \S+v2/),
    expect.stringMatching(/status 404, but .* sha256:/),
  ]);
});

test('a URL that changes within the run is named, and an outage counts only where nothing else came', async () => {
  const { origin, proxy, client } = await stage();
  const answers = [
    [503, ''],
    [200, 'one'],
    [200, 'two'],
    [503, ''],
  ];
  origin.handles((_, response) => response.writeHead(answers[0][0]).end(answers.shift()[1]));
  const lock = await locking(proxy, async () => {
    for (const path of ['/a', '/a', '/a', '/down']) await client.get(path);
  });
  expect(linesOf(lock, origin)).toEqual([`/a ${download('two')}`, `/a ${download('one')}`, '/down GET 503']);
  expect(lock.findings).toEqual([expect.stringContaining('/a: it gave several bodies')]);
  expect(await frozen(proxy, lock, async () => expect((await client.get('/down')).status).toBe(503))).toEqual([]);
});

test('what is not listed never reaches the origin, unless a rule says so', async () => {
  const rules = [{ match: { url: '*/free' }, lock: false }];
  const { origin, proxy, client } = await stage({ rules, presets: ['oci'] });
  origin.replies(FRESH, 'body');
  const allowed = () =>
    Promise.all([
      client.send('POST', '/hook/secret', {}, 'a'),
      client.get('/free'),
      client.send('POST', '/token', {}, 'a'),
    ]);
  const lock = await locking(proxy, async () => [
    await allowed(),
    (await tunnelThrough(proxy.url, origin.authority)).socket.end(),
  ]);
  expect([linesOf(lock, origin), lock.findings]).toEqual([[' POST unchecked'], [expect.stringContaining('A tunnel')]]);
  await client.get('/stored');
  origin.requests.length = 0;
  const findings = await frozen(proxy, lock, async () => {
    const refused = [
      await client.get('/stored'),
      await client.send('PUT', '/a', {}, 'a'),
      await client.get('/a', { connection: 'upgrade', upgrade: 'websocket' }),
      await tunnelThrough(proxy.url, origin.authority),
    ];
    expect([refused.map(({ status }) => status), origin.requests]).toEqual([[403, 403, 403, 403], []]);
    expect((await allowed()).map(({ text }) => text)).toEqual(['body', 'body', 'body']);
  });
  expect(findings).toHaveLength(4);
});

test.each([0, 2])('with version %i of git, a clone gets the locked commit after a new one', async (version) => {
  const origin = await gitServer();
  const repository = origin.repository('app');
  const locked = repository.commit();
  repository.git('tag', '-am', 'first', 'v1');
  const { proxy, admin } = await stage({ presets: ['git'] }, { origin });
  const git = gitClient(() => proxy.url, { 'protocol.version': version });
  const lock = await locking(proxy, () => git.clone(repository.url));
  expect(linesOf(lock, origin)).toContain(`/app git HEAD id=${locked} target=refs/heads/main`);
  repository.commit();
  repository.git('tag', '-am', 'second', 'v2');
  await admin.purge({ all: true });
  const command = async () => {
    const path = await git.clone(repository.url);
    expect([gitIn(path, ['rev-parse', 'HEAD']), gitIn(path, ['tag'])]).toEqual([locked, 'v1']);
  };
  expect(await frozen(proxy, lock, command)).toEqual([]);
  expect(await frozen(proxy, lock, () => git.attempt('ls-remote', `${origin.url}/other`))).toHaveLength(1);
});

test('a HEAD goes on naming the locked image after its tag has moved', async () => {
  const { origin, proxy, client, admin } = await stage({ presets: ['oci'] });
  const tag = async () => (await client.send('HEAD', '/v2/app/manifests/latest')).headers['docker-content-digest'];
  origin.replies({ 'docker-content-digest': 'sha256:1' });
  const lock = await locking(proxy, tag);
  origin.replies({ 'docker-content-digest': 'sha256:2' });
  expect(await tag()).toBe('sha256:2');
  expect(await frozen(proxy, lock, async () => expect(await tag()).toBe('sha256:1'))).toEqual([]);
  await admin.purge({ all: true });
  expect(await frozen(proxy, lock, tag)).toEqual([expect.stringMatching(/sha256:1, but .* sha256:2/)]);
});

test('an LFS object is warmed through a batch request, and then replays offline', async () => {
  const [lfs, bytes] = [await startLfs(), content(100)];
  lfs.add('app', { way: WAYS[0], objects: [bytes] });
  const { proxy, client, admin } = await stage({ presets: ['git'] }, { origin: lfs.server });
  const pull = async () => expect((await lfsClient(client, lfs.endpoint('app')).pull(bytes)).body).toEqual(bytes);
  const lock = await locking(proxy, pull);
  await admin.purge({ all: true });
  expect(await warming(proxy, lock)).toEqual([]);
  await proxy.reload({ cache: { record: true, offline: true } });
  expect(await frozen(proxy, lock, pull)).toEqual([]);
});

describe('the file', () => {
  const LINE = `https://a.test/b ${download('b')}`;
  const ID = 'a'.repeat(40);

  test('is read in any order, with comments, and written back sorted', () => {
    const lines = [LINE, 'https://a.test/c git', `https://a.test/c git refs/heads/%23%C3%A9%25 id=${ID}`];
    const text = `# ours\nngcache-lock 1\n\n${lines.toReversed().join('  # why\n')}\n${LINE}`;
    expect(formatLock(parseLock(text, 'a'))).toBe(`ngcache-lock 1\n${lines.join('\n')}\n`);
  });

  test.each([
    ['', 'a: it is empty'],
    ['{}', 'a:1: this is not a lock file'],
    ['ngcache-lock 2', 'a:1: the format is 2'],
    [`ngcache-lock 1\n${LINE}\n<<<<<<< HEAD`, 'a:3: this is the mark of a merge conflict'],
    [`ngcache-lock 1\n${LINE.slice(0, -1)}`, 'is not a valid sha256'],
    ['ngcache-lock 1\nhttps://a.test/b GET 200', 'a:2: a download needs both'],
    [`ngcache-lock 1\n${LINE} constructor=1`, 'is not expected here'],
    ['ngcache-lock 1\nfile:///a GET 404', 'is not an absolute http'],
    [`ngcache-lock 1\nhttps://a.test/c git a%0Ab id=${ID}`, 'is not the name of a ref'],
    [
      `ngcache-lock 1\nhttps://a.test/c git a id=${ID}\nhttps://a.test/c git a id=${'b'.repeat(40)}`,
      'a:3: a is listed twice',
    ],
  ])('%j is refused', (text, message) => expect(() => parseLock(text, 'a')).toThrow(message));
});
