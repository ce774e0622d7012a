import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { temporaryDirectory } from '../support/cleanup';
import { content, MiB, startOrigin } from '../support/origin';
import { ngcache, serve, succeeds, writeConfig } from '../support/process';
import { FRESH } from '../support/scene';

function machine(config) {
  const cwd = temporaryDirectory();
  writeConfig(cwd, config);
  const cli = (...args) => ngcache(args, { cwd });
  return { cwd, cli, json: async (...args) => JSON.parse(await succeeds(cli(...args, '--json'))) };
}

async function exported() {
  const origin = await startOrigin();
  const proxy = await serve(origin, { rules: [{ match: { url: '*/kept' }, keep: true }] });
  const get = (path, fields, body, asked) => (origin.replies(fields, body), proxy.client.get(path, asked));
  await get('/large', FRESH, content(3 * MiB));
  await get('/kept', {}, 'kept');
  await get('/cookie', { ...FRESH, 'set-cookie': 'a=hunter2', 'X-Odd': 'caf\xe9' }, Buffer.from('page'));
  await get('/own', { 'cache-control': 'public, max-age=60' }, 'hunter2', { authorization: 'hunter2' });
  await get('/signed?token=hunter2', FRESH, 'hunter2');
  for (const language of ['en', 'de'])
    await get('/varied', { ...FRESH, vary: 'accept-language' }, language, { 'accept-language': language });
  await proxy.stop();
  origin.stop();
  const archive = join(proxy.directory, 'cache.warc.gz');
  const summary = JSON.parse(await succeeds(ngcache(['export', archive, '--json'], { cwd: proxy.directory })));
  return { origin, archive, summary };
}

test('a cache is carried to another machine, without anything personal', async () => {
  const { origin, archive, summary } = await exported();
  expect(summary).toMatchObject({ exported: 5, skipped: { credentials: 2 } });
  const text = gunzipSync(readFileSync(archive)).toString('latin1');
  expect([text.slice(0, 10), text.includes('hunter2')]).toEqual(['WARC/1.1\r\n', false]);

  const { cwd, json } = machine();
  expect(await json('import', archive)).toEqual({ imported: 5, bytes: summary.bytes, skipped: {} });
  expect((await json('import', archive)).skipped).toEqual({ 'already stored': 5 });
  const { client } = await serve(origin, { cache: { offline: true } }, { directory: cwd });
  expect(await client.get('/large')).toHaveBody(content(3 * MiB));
  expect(await client.get('/kept')).toHaveBody('kept');
  expect((await client.get('/cookie')).headers['x-odd']).toBe('caf\xe9');
  for (const language of ['en', 'de'])
    expect(await client.get('/varied', { 'accept-language': language })).toHaveBody(language);
});

test('a cut, changed or oversized archive yields only whole, right bodies, and says what is wrong', async () => {
  const plain = gunzipSync(readFileSync((await exported()).archive));
  const changed = Buffer.from(plain);
  changed[2 * MiB] ^= 1;
  const cases = [
    [gzipSync(plain).subarray(0, 2 * MiB), {}, /stopped after 2 responses: unexpected end/],
    [plain.subarray(0, 2 * MiB), {}, /stopped after 2 responses: it is cut short/],
    [changed, {}, /Left out 1: wrong digest/],
    [gzipSync(plain), { limits: { importSize: '1MiB' } }, /limits.importSize/],
    [Buffer.from('hello'), {}, /neither a WARC nor a HAR/],
  ];
  for (const [bytes, config, message] of cases) {
    const { cwd, cli, json } = machine(config);
    writeFileSync(join(cwd, 'archive'), bytes);
    const { stdout, stderr } = await cli('import', 'archive');
    expect(stdout + stderr).toMatch(message);
    expect((await json('ls', '--search', '/large')).entries).toEqual([]);
  }
}, 60_000);

test('of a HAR file, only what a shared cache may keep and what was recorded exactly is imported', async () => {
  const origin = await startOrigin();
  const list = (fields) => Object.entries(fields).map(([name, value]) => ({ name, value }));
  const entry = (path, fields, content, asked = {}, method = 'GET') => ({
    startedDateTime: new Date().toISOString(),
    request: { method, url: origin.url + path, headers: list({ ':path': path, ...asked }) },
    response: { status: 200, statusText: '', headers: list({ ...FRESH, ...fields }), content },
  });
  const text = { size: 5, text: 'café' };
  const entries = [
    entry('/text', { 'content-encoding': 'br', 'content-length': '9', etag: '"a"' }, text),
    entry('/binary', {}, { size: 2, text: '//4=', encoding: 'base64' }),
    entry('/recoded', { 'content-length': '4' }, text),
    entry('/missing', {}, { size: 5 }),
    entry('/private', { 'cache-control': 'private' }, text),
    entry('/own', {}, text, { cookie: 'a' }),
    entry('/post', {}, text, {}, 'POST'),
    entry('/injected', { 'x-a': 'b\r\nx-c: d' }, text),
  ];
  const { cwd, json } = machine();
  writeFileSync(join(cwd, 'site.har'), `\ufeff${JSON.stringify({ log: { entries } })}`);
  expect(await json('import', 'site.har')).toMatchObject({
    imported: 2,
    skipped: { 'body not recorded exactly': 2, private: 1, credentials: 1, method: 1 },
  });
  const { client } = await serve(origin, {}, { directory: cwd });
  const response = await client.get('/text');
  expect([String(response.body), response.headers['content-encoding'], response.headers.etag]).toEqual([
    'café',
    undefined,
    'W/"a"',
  ]);
  expect(await client.get('/binary')).toHaveBody(Buffer.from([255, 254]));
});

test('a parameter is a secret, for exports and logs, by the words of its name', async () => {
  const plain = 'author authorId authority design assignee signal monkey keyword tokenizer secretary bypass'.split(' ');
  const secret = `token accessToken authtoken apikey APIKey api_key2 subscriptionkey AWSAccessKeyId sig urlsig oauth
    X-Amz-Signature X-Amz-Credential sessionid PHPSESSID password pwd Authorization author_token %74oken`.split(/\s+/);
  const origin = await startOrigin();
  origin.replies(FRESH, 'one');
  const proxy = await serve(origin);
  for (const name of [...plain, ...secret]) await proxy.client.get(`/?${name}=shown`);
  const { stdout } = await proxy.stop();
  await succeeds(ngcache(['export', 'all.warc'], { cwd: proxy.directory }));
  for (const text of [stdout, readFileSync(join(proxy.directory, 'all.warc'), 'latin1')])
    expect([...plain, ...secret].filter((name) => text.includes(`?${name}=shown`))).toEqual(plain);
});
