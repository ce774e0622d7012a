import { gzipSync } from 'node:zlib';
import { content, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const RECORDING = { cache: { record: true } };
const OFFLINE = { cache: { offline: true } };
const OLD = { 'last-modified': 'Mon, 01 Jan 2001 00:00:00 GMT' };

describe('with cache.record', () => {
  test.each([
    ['no lifetime and no validator', 200, {}],
    ['a redirect that is stale at once', 302, { location: '/there', 'cache-control': 'max-age=0' }],
    ['a bare redirect', 307, { location: '/there' }],
    ['a 404', 404, {}],
    ['a 401', 401, { 'www-authenticate': 'Basic realm="x"' }],
    ['a 503', 503, {}],
    ['Vary: *', 200, { ...FRESH, vary: '*' }],
  ])('%s replays offline, and is never used online', async (_, status, fields) => {
    const { origin, client, proxy } = await scene(RECORDING);
    for (const text of ['one', 'two']) {
      origin.replies(status, fields, text);
      expect(await client.get('/', { 'cache-control': 'max-stale' })).toMatchObject({ status, text });
    }
    origin.stop();
    expect((await client.get('/')).status).toBe(502);
    await proxy.restart(OFFLINE);
    expect(await client.get('/')).toMatchObject({ status, text: 'two', headers: fields });
  });

  test.each(['no-store', 'private'])('%s is not recorded', async (directive) => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.replies(302, { 'cache-control': directive, location: '/there' });
    for (const method of ['GET', 'HEAD']) await client.send(method, '/');
    await proxy.restart(OFFLINE);
    for (const method of ['GET', 'HEAD']) expect((await client.send(method, '/')).status).toBe(504);
  });

  test('a record does not come back once an answer that may not be kept has replaced it', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.replies({}, 'one');
    for (const path of ['/replaced', '/kept']) await client.get(path);
    await proxy.restart();
    origin.replies({ 'cache-control': 'no-store' }, 'two');
    await client.get('/replaced');
    await client.get('/kept', { authorization: 'ann' });
    await proxy.restart(OFFLINE);
    expect((await client.get('/replaced')).status).toBe(504);
    expect(await client.get('/kept')).toHaveBody('one');
  });

  test('a range does not take the place of the recorded file', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.serves(content(1000), { etag: null, fields: { 'cache-control': 'no-cache' } });
    await client.get('/');
    expect((await client.get('/', { range: 'bytes=0-9' })).status).toBe(206);
    await proxy.restart(OFFLINE);
    expect(await client.get('/')).toHaveBody(content(1000));
  });

  test('each recorded range replays', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.serves(content(1000), { etag: null, fields: { 'cache-control': 'no-cache' } });
    const starts = [0, 500];
    const get = (start) => client.get('/', { range: `bytes=${start}-${start + 9}` });
    for (const start of starts) await get(start);
    await proxy.restart(OFFLINE);
    for (const start of starts) expect(await get(start)).toHaveBody(content(1000).subarray(start, start + 10));
    expect((await client.get('/')).status).toBe(504);
  });

  test('records of many logins do not push the file out', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.replies(FRESH, 'x');
    await client.get('/');
    for (let i = 0; i < 40; i++) await client.send('HEAD', '/', { 'x-id': `id ${i}`, 'cache-control': 'no-cache' });
    await proxy.restart(OFFLINE);
    expect((await client.get('/')).status).toBe(200);
  });

  test('a large body of unknown length replays, also in ranges', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.serves(content(MiB), { etag: null, chunked: true, fields: { 'cache-control': 'no-cache' } });
    await client.get('/');
    await proxy.restart(OFFLINE);
    expect(await client.get('/')).toHaveBody(content(MiB));
    expect(await client.get('/', { range: 'bytes=10-19' })).toHaveBody(content(20).subarray(10));
  });

  test('a HEAD replays with its length, and never answers or replaces a GET', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.replies({}, 'twelve bytes');
    await client.get('/both');
    for (const path of ['/both', '/head']) await client.send('HEAD', path);
    await proxy.restart(OFFLINE);
    for (let time = 0; time < 3; time++)
      expect(await client.send('HEAD', '/head')).toMatchObject({ status: 200, headers: { 'content-length': '12' } });
    expect((await client.get('/head')).status).toBe(504);
    expect(await client.get('/both')).toHaveBody('twelve bytes');
  });

  test("a 304 for the client's own copy replays for that copy alone", async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.serves(content(10));
    expect((await client.get('/', { 'if-none-match': '"v1"' })).status).toBe(304);
    await proxy.restart(OFFLINE);
    expect((await client.get('/', { 'if-none-match': '"v1"' })).status).toBe(304);
    for (const fields of [{}, { 'if-none-match': '"v0"' }]) expect((await client.get('/', fields)).status).toBe(504);
  });

  test.each([401, 429, 503])('a later %i does not take the place of the file', async (status) => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.replies({}, 'file');
    await client.get('/');
    origin.replies(status, {}, 'not now');
    await client.get('/');
    await proxy.restart(OFFLINE);
    expect(await client.get('/')).toHaveBody('file');
  });

  test.each(['authorization', 'cookie', 'x-tenant'])('what was fetched with %s replays for its user', async (name) => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.handles(({ headers }, response) => response.end(`for ${headers[name]}`));
    for (const user of ['ann', 'bob']) await client.get('/', { [name]: user });
    await client.send('HEAD', '/', { [name]: 'ann' });
    await proxy.restart(OFFLINE);
    for (const user of ['ann', 'bob']) expect(await client.get('/', { [name]: user })).toHaveBody(`for ${user}`);
    for (const method of ['GET', 'HEAD'])
      for (const fields of [{}, { [name]: 'eve' }]) expect((await client.send(method, '/', fields)).status).toBe(504);
  });

  test('a lifetime does not share what RFC 9111 keeps from others', async () => {
    const { origin, client, proxy } = await scene(RECORDING);
    origin.handles(({ headers }, response) => response.writeHead(200, FRESH).end(`for ${headers.authorization}`));
    for (const user of ['ann', 'bob']) expect(await client.get('/', { authorization: user })).toHaveBody(`for ${user}`);
    await proxy.restart(OFFLINE);
    expect((await client.get('/')).status).toBe(504);
  });

  test('a 404 under a digest is recorded, and bytes that fail the digest are not', async () => {
    const { origin, client, proxy } = await scene({ ...RECORDING, presets: ['oci'] });
    const [missing, wrong] = ['a', 'b'].map((digit) => `/v2/app/blobs/sha256:${digit.repeat(64)}`);
    origin.replies(404, {}, 'unknown');
    await client.get(missing);
    origin.replies({ vary: '*' }, 'wrong');
    await client.get(wrong).catch(() => {});
    await proxy.restart(OFFLINE);
    expect([(await client.get(missing)).status, (await client.get(wrong)).status]).toEqual([404, 504]);
  });
});

test.each([
  ['user-agent', 'tool/1', 'tool/2', {}, 200],
  ['accept-encoding', 'gzip', undefined, {}, 200],
  ['accept-encoding', 'gzip', 'br, identity;q=0', {}, 504],
  ['accept-encoding', 'gzip', 'br, gzip', { 'content-encoding': 'gzip' }, 200],
  ['accept-encoding', 'gzip', 'br, gzip;q=0', { 'content-encoding': 'gzip' }, 504],
  ['accept-encoding', 'gzip', undefined, { 'content-encoding': 'gzip' }, 504],
  ['accept', 'application/json', 'text/html, application/*;q=0.5', {}, 200],
  ['accept', 'application/json', undefined, {}, 200],
  ['accept', 'application/json', '*/*, application/json;q=0', {}, 504],
  ['accept', 'application/vnd.npm.install-v1+json, application/json', 'application/json', {}, 504],
  ['accept-language', 'de', 'fr', {}, 504],
])('offline, a variant for %s: %s asked with %s and %j gives %i', async (name, first, second, fields, status) => {
  const { origin, client, proxy } = await scene();
  origin.replies({ ...FRESH, vary: name, 'content-type': 'application/json', ...fields }, gzipSync('{}'));
  await client.get('/', { [name]: first });
  await proxy.reload(OFFLINE);
  for (const method of ['GET', 'HEAD'])
    expect((await client.send(method, '/', second ? { [name]: second } : {})).status).toBe(status);
});

describe("a command's own servers on loopback", () => {
  const underRun = (config = {}) => scene({ ...RECORDING, ...config }, { role: 'run' });

  test('get no guessed lifetime, and are not validated by date', async () => {
    const { origin, client } = await underRun();
    for (const text of ['one', 'two']) {
      origin.replies(OLD, text);
      expect(await client.get('/')).toHaveBody(text);
    }
    expect(origin.lastRequest.headers['if-modified-since']).toBeUndefined();
  });

  test('keep an explicit lifetime, but nothing stale hides their failure', async () => {
    const { origin, client, clock } = await underRun();
    origin.replies({ 'cache-control': 'max-age=60, stale-if-error=600' }, 'one');
    await client.get('/');
    origin.replies(500, {}, 'broken');
    expect(await client.get('/')).toHaveBody('one');
    clock.advance(61_000);
    expect((await client.get('/')).status).toBe(500);
    origin.stop();
    expect((await client.get('/')).status).toBe(502);
  });

  test('are asked even offline, and replayed only once they are gone', async () => {
    const { origin, client } = await underRun({ cache: { record: true, offline: true } });
    for (const text of ['one', 'two']) {
      origin.replies({}, text);
      expect(await client.get('/')).toHaveBody(text);
    }
    expect(await client.send('POST', '/form')).toHaveBody('two');
    expect((await client.get('http://localhost.example.test/')).status).toBe(504);
    origin.stop();
    expect(await client.get('/')).toMatchObject({ text: 'two', cacheStatus: expect.stringContaining('offline') });
    expect(await client.get('/new')).toMatchObject({ status: 504, text: expect.stringMatching(/not in the cache/) });
  });
});
