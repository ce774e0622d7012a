import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough, Readable, Transform, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync } from 'node:zlib';
import { ConflictError, copy } from '../../index';
import { temporaryDirectory } from '../support/cleanup';
import { keepsDocuments, libraryScene } from '../support/library';
import { content, MiB, startOrigin } from '../support/origin';
import { ngcache } from '../support/process';

async function copyScene(options) {
  const server = await startOrigin();
  const directory = temporaryDirectory();
  return {
    ...(await libraryScene(options)),
    server,
    documents: keepsDocuments(server),
    directory,
    at: (name) => join(directory, name),
  };
}

test('one read goes to files, streams, PUT and POST, each with its conversion, past destinations that fail', async () => {
  const { origin, client, server, documents, at } = await copyScene();
  const body = content(12 * MiB);
  const stream = new PassThrough();
  const streamed = buffer(stream);
  const firstBytes = () =>
    new Transform({ transform: (bytes, _, done) => done(null, Buffer.alloc(bytes.length, 'x')) });
  const progress = [];
  origin.serves(body, { fields: { 'content-type': 'video/mp4' } });
  const destinations = [
    at('plain'),
    stream,
    `${server.url}/put`,
    { to: `${server.url}/post`, method: 'POST', convert: 'gzip' },
    { to: at('own'), convert: firstBytes },
    at('no/such/directory'),
    new Writable({ write: (_, __, done) => done(new Error('disk full')) }),
    { to: at('not-gzip'), convert: 'gunzip' },
    { to: `${server.url}/absent`, precondition: 'match-any' },
  ];
  const results = await copy(`${origin.url}/`, destinations, {
    client,
    onProgress: (step) => (progress[step.index] = step),
  });
  expect(results.map(({ ok, error }) => ok || error.message)).toEqual([
    ...Array(5).fill(true),
    expect.stringContaining('no such directory'),
    'disk full',
    'incorrect header check',
    expect.stringContaining('412'),
  ]);
  for (const copied of [
    readFileSync(at('plain')),
    await streamed,
    documents.get('/put').body,
    gunzipSync(documents.get('/post').body),
  ])
    expect({ body: copied }).toHaveBody(body);
  expect({ body: readFileSync(at('own')) }).toHaveBody(Buffer.alloc(body.length, 'x'));
  expect(documents.get('/put')).toMatchObject({
    method: 'PUT',
    headers: { 'content-type': 'video/mp4', 'content-length': String(body.length) },
  });
  expect(documents.get('/post')).toMatchObject({ method: 'POST', headers: { 'content-encoding': 'gzip' } });
  expect([origin.requests.length, existsSync(at('not-gzip')), progress[0]]).toEqual([
    1,
    false,
    { index: 0, bytes: body.length, total: body.length },
  ]);
});

test('a source that breaks off leaves nothing that looks whole', async () => {
  const { origin, client, server, documents, at, directory } = await copyScene();
  origin.serves(content(MiB), { etag: null, chunked: true, pace: (sent) => sent >= MiB / 2 && 'break' });
  const results = await copy(
    `${origin.url}/`,
    [at('file'), { to: at('packed'), convert: 'gzip' }, `${server.url}/put`],
    { client },
  );
  expect([results.map(({ error }) => error.name), readdirSync(directory), documents.size]).toEqual([
    Array(3).fill('NetworkError'),
    [],
    0,
  ]);
});

test('a source of another scheme that breaks off goes on from where the destinations stand', async () => {
  const flaky = ({ headers }) => {
    const start = Number(/\d+/.exec(headers.get('range')) ?? 0);
    async function* pieces() {
      yield Buffer.from('abcdef'.slice(start, start + 2));
      await new Promise(setImmediate);
      if (start < 4) throw new Error('lost');
    }
    return new Response(pieces(), {
      status: start ? 206 : 200,
      headers: { etag: '"a"', ...(start && { 'content-range': `bytes ${start}-5/6` }) },
    });
  };
  const { client, at } = await copyScene({ schemes: { flaky } });
  expect(await copy('flaky://source', [at('file')], { client })).toMatchObject([{ ok: true }]);
  expect(readFileSync(at('file'), 'utf8')).toBe('abcdef');
});

test('no-transform forbids conversions, and a precondition protects a file', async () => {
  const { origin, client, at } = await copyScene();
  origin.replies({ 'cache-control': 'no-transform' }, 'new');
  writeFileSync(at('kept'), 'old');
  const results = await copy(
    `${origin.url}/`,
    [
      { to: at('packed'), convert: 'gzip' },
      { to: at('kept'), precondition: 'not-any' },
      { to: at('new'), precondition: 'not-any' },
    ],
    { client },
  );
  expect([results[0].error.message, results[1].error, results[2].ok]).toEqual([
    expect.stringContaining('no-transform'),
    expect.any(ConflictError),
    true,
  ]);
  expect([readFileSync(at('kept'), 'utf8'), readFileSync(at('new'), 'utf8')]).toEqual(['old', 'new']);
});

test('a slow destination holds the source back, so that memory stays bounded', async () => {
  let produced = 0;
  let consumed = 0;
  let ahead = 0;
  const source = new Readable({ read: () => source.push(produced < 40 ? (produced++, Buffer.alloc(MiB)) : null) });
  const slow = new Writable({
    write: (_, __, done) => ((ahead = Math.max(ahead, produced - consumed++)), setImmediate(done)),
  });
  expect(await copy(source, [slow])).toEqual([{ ok: true, bytes: 40 * MiB }]);
  expect(ahead).toBeLessThan(10);
});

test('ngcache copy reports each destination, and fails if one does', async () => {
  const { server, documents, at, directory } = await copyScene();
  writeFileSync(at('a.txt.gz'), gzipSync('text'));
  const done = await ngcache(['copy', 'a.txt.gz', 'gunzip:a.txt', `gunzip:post:${server.url}/a`, 'no/where'], {
    cwd: directory,
  });
  expect(done).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^copied +gunzip:a.txt +4 B\ncopied .*\nfailed +no\/where .*no such directory/),
  });
  expect([readFileSync(at('a.txt'), 'utf8'), String(documents.get('/a').body)]).toEqual(['text', 'text']);
  expect(await ngcache(['copy', '-', '-', 'b.txt'], { cwd: directory, input: 'piped' })).toMatchObject({
    code: 0,
    stdout: 'piped',
  });
  expect(await ngcache(['copy', 'missing', 'c.txt'], { cwd: directory })).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('404'),
  });
});
