import { createHash } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as delay } from 'node:timers/promises';
import { findAccount } from '../../../cache/shared/bucket/account';
import { Bucket } from '../../../cache/shared/bucket/bucket';
import { Health } from '../../../cache/shared/bucket/health';
import { Fields } from '../../../http/fields';
import { parseTarget } from '../../../http/target';
import { RequestHead } from '../../../policy/caching/request';
import { startBucket } from '../../support/bucket';
import { afterTest, temporaryDirectory } from '../../support/cleanup';
import { eventually, gate } from '../../support/eventually';
import { content, KiB, MiB, startOrigin } from '../../support/origin';
import { ngcache, serve } from '../../support/process';
import { FRESH, scene } from '../../support/scene';
import { storeContract } from '../../support/store-contract';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const warnings = ({ logs }) => logs.filter(({ level }) => level >= 40);
const isFor = (method, folder) => (request) => request.method === method && request.url.includes(`/${folder}/`);
const refuse = (response) => response.writeHead(403).end('<Error><Code>AccessDenied</Code></Error>');

/** `runner` starts another one, with an empty directory. */
async function team(config = {}) {
  const bucket = await startBucket();
  const configWith = (own = {}) => ({
    ...config,
    ...own,
    cache: { ...bucket.config.cache, ...config.cache, ...own.cache },
    timeouts: { ...bucket.config.timeouts, ...own.timeouts },
  });
  const first = await scene(configWith());
  const upload = async (path, headers, by = first) => {
    await by.client.get(path, headers);
    await by.admin.stats();
  };
  return { ...first, bucket, first, upload, runner: (own) => scene(configWith(own), first) };
}

describe('a bucket', () =>
  storeContract(async () => {
    const { first, runner } = await team({ cache: { bucketWithCredentials: true } });
    return { writer: first, reader: await runner() };
  }, '; detail=bucket'));

test('a large body goes up in parts before its record, and its ranges are read as ranges', async () => {
  const { origin, bucket, client, admin, runner } = await team();
  const body = content(17 * MiB);
  origin.serves(body, { etag: null });
  const lastPart = gate();
  bucket.intercept = ({ url }) => url.includes('partNumber=3') && lastPart.opened;
  expect(await client.get('/')).toHaveBody(body);
  await eventually(() => expect(bucket.requests.filter(isFor('PUT', 'bodies'))).toHaveLength(3));
  expect(bucket.names()).toEqual([]);
  lastPart.open();
  await admin.stats();
  expect(bucket.names('bodies')).toEqual([`bodies/${sha256(body)}`]);

  const second = await runner();
  for (const start of [9 * MiB + 5, 300, 9 * MiB + 50]) {
    const part = await second.client.get('/', { range: `bytes=${start}-${start + 99}` });
    expect(part).toHaveBody(body.subarray(start, start + 100));
    await second.admin.stats();
  }
  expect(bucket.requests.filter(isFor('GET', 'bodies')).map(({ headers }) => headers.range)).toEqual([
    `bytes=${9 * MiB}-${9 * MiB + 256 * KiB - 1}`,
    `bytes=0-${256 * KiB - 1}`,
  ]);
  expect(await second.client.get('/')).toHaveBody(body);
  expect(origin.requests).toHaveLength(1);
  expect((await second.admin.stats()).bucket).toMatchObject({ imported: 1, published: 0, failure: null });
  expect((await second.admin.call('GET', '/metrics')).text).toContain('ngcache_bucket_imported_total 1');
});

test('a body that ranges complete is uploaded, and a request that must validate gets a copy to validate', async () => {
  const { origin, upload, runner } = await team();
  const body = content(200 * KiB);
  origin.serves(body);
  await upload('/', { range: 'bytes=-1000' });
  await upload('/');
  const second = await runner();
  expect(await second.client.get('/', { 'cache-control': 'no-cache' })).toHaveBody(body);
  expect([origin.requests.length, origin.bytesSent]).toEqual([3, body.length]);
  expect(JSON.stringify(await second.admin.get('/api/explain', { url: `${origin.url}/` }))).toContain('the bucket');
});

test.each([
  [
    'gone',
    (bucket, name) => rmSync(bucket.fileOf(name).replace(/object$/, 'metadata.json')) ?? rmSync(bucket.fileOf(name)),
  ],
  ['damaged', (bucket, name) => writeFileSync(bucket.fileOf(name), content(KiB, 'other'))],
])('a body that is %s is a miss, and is put back', async (_, spoil) => {
  const { origin, bucket, upload, runner } = await team();
  origin.serves(content(KiB));
  await upload('/');
  spoil(bucket, bucket.names('bodies')[0]);
  await upload('/', {}, await runner());
  expect(origin.requests).toHaveLength(2);
  expect(await (await runner()).client.get('/')).toHaveBody(content(KiB));
  expect(origin.requests).toHaveLength(2);
});

test('when the bucket fails half way, the rest comes from the origin if it is the same', async () => {
  const { origin, bucket, upload, runner } = await team();
  const body = content(5 * MiB);
  origin.serves(body, { etag: 'W/"1"', ranges: false });
  await upload('/');
  const fetchAcrossFailure = async () => {
    const failure = gate();
    bucket.intercept = ({ headers }, response) =>
      /^bytes=[1-9]/.test(headers.range) && failure.opened.then(() => refuse(response));
    const reader = await (await runner()).client.open('/');
    failure.open();
    return reader.finish();
  };
  expect(await fetchAcrossFailure()).toHaveBody(body);
  origin.serves(content(5 * MiB, 'other'), { etag: 'W/"1"', ranges: false });
  await expect(fetchAcrossFailure()).rejects.toThrow('cut');
});

test('a body that is there is uploaded again only if a lifecycle rule may soon take it', async () => {
  const { origin, bucket, upload } = await team();
  origin.serves(content(KiB));
  await upload('/a');
  await upload('/b');
  expect(bucket.requests.filter(isFor('PUT', 'bodies'))).toHaveLength(1);
  bucket.intercept = (_, response) => response.setHeader('date', new Date(Date.now() + 2 * 86_400_000).toUTCString());
  await upload('/c');
  expect(bucket.requests.filter(isFor('PUT', 'bodies'))).toHaveLength(2);
});

test('a record that is not valid is a miss', async () => {
  const { origin, bucket, upload, runner } = await team();
  origin.replies(FRESH, 'right');
  await upload('/');
  const [name] = bucket.names('records');
  const [good] = JSON.parse(bucket.read(name));
  const responses = [
    { fields: [...good.response.fields, 'x', 'a\r\nSet-Cookie: b'] },
    { fields: ['Cache-Control', 'max-age=99', 'Content-Length', '2'] },
    { statusText: 'OK\r\nX: y' },
    { lineage: '../../format' },
    { classified: undefined },
    { provenance: { address: 'nonsense' } },
  ];
  const bodies = [{ sha256: `../${name}` }, { sums: '' }, { size: -1 }];
  const records = [
    ...responses.map((change) => ({ ...good, response: { ...good.response, ...change } })),
    ...bodies.map((change) => ({ ...good, body: { ...good.body, ...change } })),
    { ...good, key: sha256(`${origin.url}/other`) },
    null,
  ];
  const { client } = await runner({ cache: { bucketReadOnly: true } });
  const statusWith = async (text, path) => {
    bucket.intercept = (request, response) => isFor('GET', 'records')(request) && response.writeHead(200).end(text);
    return (await client.get(path, { 'cache-control': 'only-if-cached' })).status;
  };
  for (const text of ['{', '{}', ...records.map((record) => JSON.stringify([record]))])
    expect([text, await statusWith(text, '/')]).toEqual([text, 504]);
  expect(await statusWith(JSON.stringify([good]), '/')).toBe(200);
});

test('what credentials fetched stays out unless the operator says so, and is then guarded as ever', async () => {
  const { origin, bucket, upload, runner } = await team({ rules: [{ match: { url: '*' }, ttl: '1h' }] });
  origin.handles(({ headers, url }, response) => {
    const isKnown = headers.authorization ?? headers['x-odd'] ?? url.includes('token');
    const fields = { etag: '"1"', 'set-cookie': 'id=hush', link: '</next?token=hush>' };
    response.writeHead(isKnown ? 200 : 401, fields).end(isKnown ? 'private' : '');
  });
  const fetchAll = async (by) => {
    await upload('/a', { authorization: 'Bearer hush' }, by);
    await upload('/b', { 'x-odd': 'hush' }, by);
    await upload('/c?token=hush', {}, by);
  };
  await fetchAll();
  expect(bucket.names()).toEqual([]);
  const consenting = await runner({ cache: { bucketWithCredentials: true } });
  await fetchAll(consenting);
  expect(bucket.names('records')).toHaveLength(3);
  await consenting.admin.purge({ url: `${origin.url}/c?token=hush` });
  expect(bucket.names().map((name) => name + bucket.read(name))).not.toContainEqual(expect.stringContaining('hush'));
  const { client } = await runner();
  expect((await client.get('/a')).status).toBe(401);
  expect((await client.get('/a', { authorization: 'Bearer other' })).cacheStatus).toContain('detail=guarded');
});

test('a changed index names its folder in the bucket only if it needed no credentials', async () => {
  const { origin, bucket, upload } = await team({ rules: [{ match: { regex: '^(.*)/index$' }, marksStale: ['$1/'] }] });
  for (const text of ['old', 'new']) {
    origin.replies({ 'cache-control': 'public, max-age=60' }, text);
    await upload('/hush/index', { authorization: 'Bearer a', 'cache-control': 'no-cache' });
    await upload('/open/index', { 'cache-control': 'no-cache' });
  }
  const scopes = () => bucket.names('purges').map((name) => JSON.parse(bucket.read(name)));
  await eventually(() => expect(scopes()).toEqual([{ prefix: `${origin.url}/open/` }]));
});

test('a read-only runner reads, and writes nothing', async () => {
  const { origin, bucket, upload, runner } = await team();
  origin.replies(FRESH, 'old');
  await upload('/a');
  const second = await runner({ cache: { bucketReadOnly: true } });
  bucket.requests.length = 0;
  origin.replies(FRESH, 'new');
  expect(await second.client.get('/a')).toHaveBody('old');
  await second.admin.purge({ all: true });
  expect(await second.client.get('/a')).toHaveBody('new');
  await second.client.send('PUT', '/a');
  await upload('/b', {}, second);
  expect(new Set(bucket.requests.map(({ method }) => method))).toEqual(new Set(['GET']));
});

test('every kind of purge reaches later runners, and no older copy undoes it', async () => {
  const { origin, bucket, first, upload, runner, clock } = await team({
    rules: [{ match: { url: '*' }, tags: ['t'] }],
  });
  const url = `${origin.url}/a`;
  const cached = async () => (await (await runner()).client.get('/a', { 'cache-control': 'only-if-cached' })).status;
  origin.serves(content(KiB));
  const operator = await runner();
  for (const purge of [{ url }, { prefix: url }, { host: '127.0.0.1' }, { tag: 't' }, { all: true }, { all: true }]) {
    await upload('/a', {}, operator);
    expect([purge, await cached()]).toEqual([purge, 200]);
    await operator.admin.purge(purge);
    expect([purge, await cached()]).toEqual([purge, 504]);
  }
  await operator.client.send('POST', '/never-stored');
  await operator.admin.stats();
  expect(bucket.names('purges')).toHaveLength(5);

  await first.proxy.restart();
  await upload('/a');
  await operator.admin.purge({ all: true });
  clock.advance(4_000_000);
  const stale = origin.requests.length;
  await first.proxy.restart();
  await upload('/a');
  expect(origin.requests[stale].headers['if-none-match']).toBeUndefined();
});

test('a directory that was away catches up on many purges, and keeps the rest', async () => {
  const { origin, first, upload, runner } = await team();
  origin.replies(FRESH, 'old');
  for (const path of ['/0', '/stays']) await upload(path);
  const operator = await runner();
  await first.proxy.restart({}, async () => {
    for (let index = 0; index < 17; index++) await operator.admin.purge({ url: `${origin.url}/${index}` });
  });
  origin.replies(FRESH, 'new');
  expect(await first.client.get('/0')).toHaveBody('new');
  expect((await first.client.get('/stays')).cacheStatus).toBe('ngcache; hit; ttl=3600');
});

test('workers read the bucket, and a purge holds for them once it is answered', async () => {
  const [bucket, origin] = [await startBucket(), await startOrigin()];
  origin.replies(FRESH, 'old');
  const first = await scene(bucket.config, { origin, clock: { now: Date.now } });
  await first.client.get('/');
  await first.admin.stats();
  const { client, admin } = await serve(origin, { ...bucket.config, workers: 2 }, { env: bucket.env });
  origin.replies(FRESH, 'new');
  expect((await client.get('/')).cacheStatus).toContain('detail=bucket');
  await admin.purge({ prefix: origin.url });
  expect(await client.get('/')).toHaveBody('new');
});

test('a purge is not undone by an upload under way, and waits for a bucket that refuses it', async () => {
  const { origin, bucket, client, admin, upload, runner } = await team();
  const [arrived, record] = [gate(), gate()];
  bucket.intercept = (request) => isFor('PUT', 'records')(request) && (arrived.open(), record.opened);
  origin.replies(FRESH, 'old');
  await client.get('/a');
  await arrived.opened;
  const operator = await runner();
  await operator.admin.purge({ prefix: `${origin.url}/a` });
  record.open();
  await admin.stats();
  await upload('/b');
  expect(bucket.names('records')).toHaveLength(2);
  origin.replies(FRESH, 'new');
  expect(await (await runner()).client.get('/a')).toHaveBody('new');

  bucket.intercept = ({ method }, response) => method === 'PUT' && refuse(response);
  await expect(operator.admin.purge({ url: `${origin.url}/b` })).rejects.toThrow(/not yet in the bucket.*AccessDenied/);
  bucket.intercept = undefined;
  await operator.proxy.restart();
  await eventually(() => expect(bucket.names('purges')).toHaveLength(2));
  expect(await (await runner()).client.get('/b')).toHaveBody('new');
});

test('earlier versions and offline records are found by digest, until they are purged', async () => {
  const { origin, first, upload, runner, clock } = await team({ cache: { record: true } });
  for (const text of ['one', 'two']) {
    origin.serves(Buffer.from(text), { etag: `"${text}"` });
    await upload('/');
    clock.advance(4_000_000);
  }
  origin.replies({}, 'without a lock');
  await upload('/');
  first.proxy.instance.engine.bucket.takesOfflineRecords = true;
  origin.replies({}, 'no lifetime');
  await upload('/');
  const { proxy, admin } = await runner();
  const { engine } = proxy.instance;
  const request = engine.ownRequest(parseTarget(`${origin.url}/`), new RequestHead(Fields.none, 0));
  const find = async (text) => {
    const versions = await engine.cache.shared.findByDigest(request, sha256(text));
    return Promise.all(versions.map(async (version) => String(await buffer(version.read()))));
  };
  for (const text of ['one', 'two', 'no lifetime']) expect(await find(text)).toEqual([text]);
  expect(await find('without a lock')).toEqual([]);
  await admin.purge({ url: request.key });
  expect(await find('one')).toEqual([]);
});

test.each([
  ['absent', (bucket) => bucket.stop(), /refused/i, '60s'],
  ['frozen', (bucket) => (bucket.intercept = () => new Promise(() => {})), /timeouts\.bucket/, '100ms'],
  ['refusing', (bucket) => (bucket.intercept = (_, response) => refuse(response)), /403 AccessDenied/, '60s'],
  [
    'endless',
    (bucket) => (bucket.intercept = (_, response) => delay(70).then(() => page(MORE)(response))),
    /timeouts\.bucket/,
    '100ms',
  ],
  ['no bucket', (bucket) => (bucket.intercept = (_, response) => response.writeHead(200).end('hi')), /like S3/, '60s'],
])('a bucket that is %s fails no request, and gets one warning', async (_, spoil, cause, timeout) => {
  const bucket = await startBucket();
  spoil(bucket);
  const runner = await scene({ ...bucket.config, timeouts: { bucket: timeout } });
  runner.origin.replies(FRESH, 'fine');
  for (let index = 0; index < 20; index++) expect(await runner.client.get(`/${index}`)).toHaveBody('fine');
  expect(warnings(runner)).toMatchObject([{ cause: expect.stringMatching(cause) }]);
  expect(bucket.requests.length).toBeLessThan(4);
  expect(await runner.admin.get('/healthz')).toEqual({ status: 'degraded', problems: ['The bucket is failing.'] });
});

const page = (xml) => (response) => response.writeHead(200).end(`<ListBucketResult>${xml}`);
const MORE = '<IsTruncated>true</IsTruncated><NextContinuationToken>x</NextContinuationToken></ListBucketResult>';

test('a purge holds behind an empty page of the list, and where the list is cut short', async () => {
  const { origin, bucket, admin, upload, runner } = await team();
  origin.replies(FRESH, 'old');
  await upload('/a');
  await admin.purge({ prefix: origin.url });
  for (const first of [MORE, '<Name>cache</Name>', '<IsTruncated>true</IsTruncated></ListBucketResult>']) {
    bucket.intercept = ({ url }, response) => /list-type(?!.*continuation)/.test(url) && page(first)(response);
    const { status } = await (await runner()).client.get('/a', { 'cache-control': 'only-if-cached' });
    expect([first, status]).toEqual([first, 504]);
  }
});

test('slow bodies count as delays, though their records are quick', async () => {
  const { origin, bucket, upload, runner } = await team();
  origin.replies(FRESH, 'a');
  await upload('/a');
  const second = await runner();
  const now = performance.now.bind(performance);
  let lead = 0;
  const clock = jest.spyOn(performance, 'now').mockImplementation(() => now() + lead);
  afterTest(() => clock.mockRestore());
  bucket.intercept = (request) => void (lead += isFor('GET', 'bodies')(request) ? 70_000 : 0);
  expect(await second.client.get('/a')).toHaveBody('a');
  expect(warnings(second)).toMatchObject([{ cause: expect.stringContaining('slow') }]);
});

test('damaged bodies get one warning, and no client waits for their deletion', async () => {
  const { origin, bucket, upload, runner } = await team();
  origin.handles(({ url }, response) => response.writeHead(200, FRESH).end(url));
  for (const path of ['/a', '/b']) await upload(path);
  for (const name of bucket.names('bodies')) writeFileSync(bucket.fileOf(name), '??');
  const deletion = gate();
  bucket.intercept = ({ method }) => method === 'DELETE' && deletion.opened;
  const second = await runner();
  for (const path of ['/a', '/b']) expect(await second.client.get(path)).toHaveBody(path);
  deletion.open();
  await second.admin.stats();
  expect(warnings(second)).toHaveLength(1);
  expect(
    bucket
      .names('bodies')
      .map((name) => String(bucket.read(name)))
      .sort(),
  ).toEqual(['/a', '/b']);
});

test.each([
  [{ AWS_ENDPOINT_URL_S3: 'key:hush@127.0.0.1' }, /endpoint has to be/],
  [{ AWS_SESSION_TOKEN: 'hush\r\nX: y' }, /cannot be sent/],
])('the variables %j get a warning that does not repeat them', async (env, cause) => {
  const bucket = await startBucket();
  Object.assign(process.env, env);
  const runner = await scene(bucket.config);
  await eventually(() => expect(warnings(runner)).toMatchObject([{ cause: expect.stringMatching(cause) }]));
  expect([JSON.stringify(runner.logs).includes('hush'), bucket.requests]).toEqual([false, []]);
});

test('the purge command reaches the bucket beside a running proxy that has none', async () => {
  const bucket = await startBucket();
  const { admin, proxy } = await scene({});
  const flags = [
    '--admin-listen',
    new URL(proxy.instance.adminUrl).host,
    '--cache-dir',
    (await admin.stats()).store.dir,
  ];
  const env = { ...bucket.env, NGCACHE_TIMEOUTS_BUCKET: '60s' };
  expect(await ngcache(['purge', '--all', '--bucket', bucket.url, ...flags], { env })).toMatchObject({ code: 0 });
  expect(bucket.names('purges')).toHaveLength(1);
});

test('a bucket that refuses uploads is still read', async () => {
  const { origin, bucket, upload, runner } = await team();
  origin.replies(FRESH, 'a');
  await upload('/a');
  bucket.intercept = ({ method }, response) => method === 'PUT' && refuse(response);
  const second = await runner();
  for (const path of ['/b', '/c']) await upload(path, {}, second);
  expect((await second.client.get('/a')).cacheStatus).toContain('detail=bucket');
  expect(warnings(second)).toMatchObject([{ cause: 'it answered 403 AccessDenied to a PUT' }]);
});

test('delays add up, and quick answers make up for them', () => {
  const health = new Health({ warn() {} }, '', 3000);
  for (let index = 0; index < 1000; index++) health.lookedUp(index % 20 ? 50 : 2000, 1);
  expect(health.isReadable).toBe(true);
  for (let index = 0; index < 5; index++) health.lookedUp(1000, 1);
  expect(health.failure).toMatch(/slow/);
});

test.each([
  ['registry.example', '203.0.114.1', true],
  ['registry.example', '', true],
  ['nexus.corp.example', '10.0.0.1', true],
  ['nexus', '172.18.0.2', false],
  ['nexus', '', false],
  ['host.docker.internal', '192.168.65.2', false],
  ['10.0.0.1', '10.0.0.1', false],
  ['app.localhost', '', false],
  ['dev.example', '127.0.0.1', false],
  ['metadata.example', '169.254.0.1', false],
])('whether %s at "%s" is the same for all runners: %s', (host, address, isSame) => {
  const bucket = new Bucket({ downloads: {} }, { url: 's3://a', account: { isLoopback: false } });
  const request = { target: parseTarget(`http://${host}/`), ruling: {} };
  expect(bucket.meansTheSame(request, { address, record: { provenance: {} } })).toBe(isSame);
});

test('the region and the endpoint come from the variables, or else from the profile', async () => {
  const file = join(temporaryDirectory(), 'config');
  const services = '[services own]\nsts =\n  endpoint_url = http://sts.test\ns3 =\n  endpoint_url = http://s3.test\n';
  writeFileSync(file, `[default]\nregion=one # note\n[profile ci]\nregion = two\nservices = own\n${services}`);
  const found = (env) => findAccount({ AWS_CONFIG_FILE: file, ...env });
  expect(await found({})).toMatchObject({ region: 'one', endpoint: undefined });
  expect(await found({ AWS_PROFILE: 'ci' })).toMatchObject({ region: 'two', endpoint: 'http://s3.test' });
  expect(await found({ AWS_PROFILE: 'ci', AWS_REGION: 'three', AWS_ENDPOINT_URL: 'http://[::1]:9' })).toMatchObject({
    region: 'three',
    isLoopback: true,
  });
});

test('run waits for its uploads up to a limit, and a second runner with a profile reads them', async () => {
  const [bucket, origin] = [await startBucket(), await startOrigin()];
  origin.serves(content(KiB));
  const script = `const { hostname, port } = new URL(process.env.http_proxy);
    require('http').get({ hostname, port, path: process.argv[1] }, (response) => response.resume());`;
  const run = async (path, env, ...flags) => {
    const command = ['--', process.execPath, '-e', script, origin.url + path];
    const { code, stderr } = await ngcache(['run', '--bucket', bucket.url, ...flags, ...command], {
      env: { ...bucket.env, NGCACHE_TIMEOUTS_BUCKET: '60s', ...env },
    });
    expect([code, stderr]).toEqual([0, expect.any(String)]);
    return stderr;
  };
  bucket.intercept = ({ method }) => method === 'PUT' && delay(100);
  expect(await run('/a')).toMatch(/downloaded; bucket: 0 read, 1 uploaded\n$/);

  const file = join(temporaryDirectory(), 'credentials');
  writeFileSync(file, '[ci]\naws_access_key_id = S3RVER\naws_secret_access_key = S3RVER\n');
  const profile = { AWS_ACCESS_KEY_ID: '', AWS_PROFILE: 'ci', AWS_SHARED_CREDENTIALS_FILE: file };
  expect(await run('/a', profile, '--bucket-read-only')).toMatch(/1 of 1 requests .*; bucket: 1 read, read-only\n$/);
  expect(bucket.requests.at(-1).headers.authorization).toContain('Credential=S3RVER/');

  bucket.intercept = ({ method }) => method === 'PUT' && new Promise(() => {});
  expect(await run('/b', {}, '--set', 'timeouts.bucketUploads=2s')).toMatch(
    /uploading to the bucket: .*\n.*0 uploaded, 1 given up after timeouts.bucketUploads\n$/,
  );
});

test('a large body that the store has under another URL is shared under this one too', async () => {
  const { origin, upload, runner } = await team();
  origin.serves(content(400 * KiB));
  for (const path of ['/a', '/b', '/c']) await upload(path);
  const { client } = await runner();
  for (const path of ['/b', '/c']) expect((await client.get(path)).cacheStatus).toContain('detail=bucket');
});
