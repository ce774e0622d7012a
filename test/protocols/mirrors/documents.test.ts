import fc from 'fast-check';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { brotliCompressSync, gunzipSync, gzipSync } from 'node:zlib';
import { htmlLinks } from '../../../protocols/mirrors/documents/html-links';
import { jsonLinks } from '../../../protocols/mirrors/documents/json-links';
import { eventually } from '../../support/eventually';
import { content, KiB, MiB } from '../../support/origin';
import { mirrorScene } from './mirror-scene';

const JSON_TYPE = { 'content-type': 'application/json' };
const packument = (base, readme = 'é') =>
  JSON.stringify({ readme, versions: { 1: { dist: { tarball: `${base}/@s/a/-/a-1.tgz` } } } });

describe('npm', () => {
  test('each client gets links for its own Host, and the proxy client gets the stored document', async () => {
    const { origin, m, proxy, client, visitor, admin } = await mirrorScene({ kind: 'npm' });
    const original = Buffer.from(packument(m.origin));
    origin.serves(original, { fields: { ...JSON_TYPE, 'content-md5': 'AAAA' } });
    const forged = await visitor.get('/m/@s%2fa', { host: 'forged.example', 'x-forwarded-proto': 'https' });
    expect(forged.body.toString()).toBe(packument('https://forged.example/m'));
    await admin.stats();
    for (let round = 0; round < 2; round++) {
      const { body, headers } = await visitor.get('/m/@s%2fa');
      expect(body.toString()).toBe(packument(`${proxy.url}/m`));
      expect(Object.keys(headers).filter((name) => /length|md5|ranges/.test(name))).toEqual([]);
    }
    expect((await client.get('/base/@s%2fa')).body).toEqual(original);
    await proxy.restart({ cache: { offline: true } });
    expect((await visitor.get('/m/@s%2fa')).body.toString()).toBe(packument(`${proxy.url}/m`));
    expect(origin.bytesSent).toBe(original.length);
  });

  test('validators, ranges and HEAD are those of the rewritten document', async () => {
    const { origin, m, proxy, clock, visitor, admin } = await mirrorScene({ kind: 'npm' });
    origin.serves(Buffer.from(packument(m.origin)), { fields: { ...JSON_TYPE, 'last-modified': clock.date(-60) } });
    const ask = (headers) => visitor.get('/m/a', headers);
    const { status, headers, text } = await ask({ range: 'bytes=0-9' });
    expect([status, text.length > 10, headers['last-modified']]).toEqual([200, true, undefined]);
    expect(headers.etag).toMatch(/^W\/"v1-/);
    await admin.stats();
    const head = (await visitor.send('HEAD', '/m/a')).headers;
    expect([head.etag, head['content-length']]).toEqual([headers.etag, undefined]);
    expect(await ask({ 'if-none-match': headers.etag })).toMatchObject({
      status: 304,
      headers: { etag: headers.etag },
    });
    for (const stale of [
      { 'if-none-match': '"v1"' },
      { 'if-modified-since': clock.date() },
      { 'if-none-match': headers.etag, host: 'other.example' },
    ])
      expect((await ask(stale)).status).toBe(200);
    await proxy.reload({ mirrors: { m: { ...m, links: [] } } });
    expect((await ask({ 'if-none-match': headers.etag })).status).toBe(200);
  });

  test.each([
    ['gzip', gzipSync, 'gzip, zstd', 'gzip', 'gzip'],
    ['br', brotliCompressSync, 'zstd, br, gzip;q=0', 'br, gzip;q=0', undefined],
    ['gzip', gzipSync, 'zstd', 'identity', undefined],
  ])('%s is undone for a client that accepts other codings', async (coding, encode, accepted, asked, sent) => {
    const { origin, m, proxy, visitor } = await mirrorScene({ kind: 'npm' });
    origin.replies({ ...JSON_TYPE, 'content-encoding': coding }, encode(packument(m.origin)));
    const { body, headers } = await visitor.get('/m/a', { 'accept-encoding': accepted });
    expect([origin.lastRequest.headers['accept-encoding'], headers['content-encoding']]).toEqual([asked, sent]);
    expect((sent ? gunzipSync(body) : body).toString()).toBe(packument(`${proxy.url}/m`));
  });

  test('a document that cannot be read is an error, and one that breaks off is never passed for whole', async () => {
    const { origin, m, visitor } = await mirrorScene({ kind: 'npm' }, { upstream: { retries: 0 } });
    for (const coding of ['gzip', 'zstd']) {
      origin.replies({ ...JSON_TYPE, 'content-encoding': coding }, 'plain');
      expect(await visitor.get('/m/a')).toMatchObject({
        status: 502,
        text: expect.stringMatching(/cannot be rewritten/),
      });
    }
    const document = Buffer.from(packument(m.origin, content(200 * KiB).toString('hex')));
    const outcome = (path) =>
      visitor.get(path).then(
        ({ status }) => status,
        ({ code, message }) => code ?? message,
      );
    const FAILED = /^(?:502|the body was cut|ECONNRESET)$/;
    origin.replies({ ...JSON_TYPE, 'content-encoding': 'gzip' }, gzipSync(document).subarray(0, -20));
    expect(String(await outcome('/m/b'))).toMatch(FAILED);
    origin.serves(document, { fields: JSON_TYPE, pace: (sent) => sent > 0 && 'break', ranges: false, etag: null });
    expect(String(await outcome('/m/c'))).toMatch(FAILED);
  });

  test('links reach the client while the origin is still sending', async () => {
    const { origin, m, proxy, visitor } = await mirrorScene({ kind: 'npm' });
    let finish;
    origin.handles((request, response) => {
      response.writeHead(200, JSON_TYPE).write(`[{"tarball":"${m.origin}/a.tgz"}`);
      finish = () => response.end(']');
    });
    const answer = await visitor.open('/m/a');
    const start = `[{"tarball":"${proxy.url}/m/a.tgz"}`;
    expect((await answer.receive(start.length)).toString()).toBe(start);
    finish();
    expect((await answer.finish()).text).toBe(`${start}]`);
  });

  test('a large document waits for a slow client, and one that leaves lets go of the origin', async () => {
    const { origin, m, proxy, visitor } = await mirrorScene({ kind: 'npm' });
    const many = (base) =>
      `[${Array(40_000)
        .fill(packument(base, 'x'.repeat(100)))
        .join()}]`;
    origin.serves(Buffer.from(many(m.origin)), { fields: JSON_TYPE, piece: MiB });
    const slow = await visitor.open('/m/a');
    expect((await visitor.get('/m/a')).text === many(`${proxy.url}/m`)).toBe(true);
    expect((await slow.finish()).text === many(`${proxy.url}/m`)).toBe(true);

    origin.handles((request, response) =>
      response.writeHead(200, { ...JSON_TYPE, 'cache-control': 'no-store' }).write('[1'),
    );
    (await visitor.open('/m/endless')).leave();
    await eventually(() => expect(origin.lastRequest.socket.destroyed).toBe(true));
  });

  test('tarballs and errors pass unchanged', async () => {
    const { origin, m, visitor } = await mirrorScene({ kind: 'npm' });
    const body = Buffer.from(packument(m.origin));
    origin.serves(body, { fields: JSON_TYPE });
    expect(await visitor.get('/m/a/-/a-1.tgz', { range: 'bytes=1-' })).toMatchObject({
      status: 206,
      body: body.subarray(1),
    });
    origin.serves(body);
    expect(await visitor.get('/m/download/a/1/0123')).toMatchObject({ body, headers: { etag: '"v1"' } });
    origin.replies(404, JSON_TYPE, body);
    expect(await visitor.get('/m/b')).toMatchObject({ status: 404, body });
  });
});

describe('pypi', () => {
  test('an HTML page has its links rewritten, and the rest of it kept', async () => {
    const { origin, cdn, cdnPath, proxy, visitor } = await mirrorScene({ kind: 'pypi' });
    const page = (...hrefs) =>
      `<!DOCTYPE html><!-- <a href="x"> -->${hrefs.map((href) => `<A data-requires-python=">=3" ${href} data-core-metadata=true>é</a>`).join('\n')}`;
    const given = [
      `href="${cdn.url}/files/a.whl?b=1&amp;c=&#50;#sha256=00"`,
      "HREF = '../../f/a.zip'",
      'href=/other/a.zip',
      'href="mailto:a@b"',
    ];
    origin.replies({ 'content-type': 'text/html' }, page(...given));
    expect((await visitor.get('/m/simple/a/')).body.toString()).toBe(
      page(
        `href="${proxy.url}${cdnPath}/a.whl?b=1&amp;c=2#sha256=00"`,
        `href="${proxy.url}/m/f/a.zip"`,
        `href="${origin.url}/other/a.zip"`,
        given[3],
      ),
    );
    origin.replies(
      { 'content-type': 'application/vnd.pypi.simple.v1+html' },
      `<base href="${cdn.url}/files/"><a href="a.whl">`,
    );
    expect((await visitor.get('/m/simple/b/')).text).toBe(
      `<base href="${proxy.url}${cdnPath}/"><a href="${proxy.url}${cdnPath}/a.whl">`,
    );
  });

  test('a JSON page leads to the file and its metadata', async () => {
    const { origin, cdn, cdnPath, proxy, visitor } = await mirrorScene({ kind: 'pypi' });
    const page = JSON.stringify({ files: [{ url: `${cdn.url}/files/a.whl` }, { url: 'b.whl' }] }, null, 1);
    origin.replies({ 'content-type': 'application/vnd.pypi.simple.v1+json' }, page.replaceAll('/', '\\/'));
    const { files } = JSON.parse((await visitor.get('/m/simple/a/')).text);
    expect(files).toEqual([{ url: `${proxy.url}${cdnPath}/a.whl` }, { url: `${proxy.url}/m/simple/a/b.whl` }]);
    cdn.replies({ 'content-type': 'text/html' }, '<a href="a">');
    expect((await visitor.get(`${cdnPath}/a.whl.metadata`)).text).toBe('<a href="a">');
    expect(cdn.lastRequest.url).toBe('/files/a.whl.metadata');
  });

  test('relative links start where a followed redirect ended', async () => {
    const { origin, proxy, visitor } = await mirrorScene(
      { kind: 'pypi' },
      { rules: [{ match: {}, followRedirects: true }] },
    );
    origin.handles(({ url }, response) =>
      url.endsWith('/A')
        ? response.writeHead(301, { location: 'a/' }).end()
        : response.writeHead(200, { 'content-type': 'text/html' }).end('<a href="a.whl">'),
    );
    expect((await visitor.get('/m/simple/A')).text).toBe(`<a href="${proxy.url}/m/simple/a/a.whl">`);
  });
});

test("Cargo's config.json keeps its markers, and asks for no token where the mirror has a login", async () => {
  const { origin, cdn, cdnPath, proxy, visitor } = await mirrorScene({ kind: 'cargo', login: { token: 'a' } });
  const template = '/{prefix}/{crate}-{version}.crate?sum={sha256-checksum}';
  origin.replies({}, JSON.stringify({ dl: `${cdn.url}/files${template}`, api: origin.url, 'auth-required': true }));
  expect(JSON.parse((await visitor.get('/m/config.json')).text)).toEqual({
    dl: proxy.url + cdnPath + template,
    api: origin.url,
    'auth-required': false,
  });
  origin.replies({}, JSON.stringify({ dl: cdn.url }));
  expect(JSON.parse((await visitor.get('/m/config.json')).text).dl).toBe(cdn.url);
  for (const text of ['<html>', 'null', ' '.repeat(MiB)]) {
    origin.replies({}, text);
    expect((await visitor.get('/m/config.json')).status).toBe(502);
  }
});

describe('wherever the chunks end', () => {
  const cuts = fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1 });
  async function through(transform, text, sizes) {
    const [bytes, chunks] = [Buffer.from(text), []];
    for (let offset = 0; offset < bytes.length; offset += chunks.at(-1).length)
      chunks.push(bytes.subarray(offset, offset + sizes[chunks.length % sizes.length]));
    return (await buffer(Readable.from(chunks).pipe(transform))).toString();
  }

  test('JSON has exactly the members of that name replaced', () => {
    const text = fc
      .array(fc.constantFrom('url', '"', '\\', ':', 'é', ' ', '{', ',"url":"a"'), { maxLength: 5 })
      .map((parts) => parts.join(''));
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 3 },
        text,
        fc.array(tie('value'), { maxLength: 3 }),
        fc.dictionary(fc.constantFrom('url', 'urls', 'a url', 'u', '', '"url'), tie('value')),
      ),
    }));
    const replaced = (key, member) => (key === 'url' && typeof member === 'string' ? `${member.length}` : member);
    return fc.assert(
      fc.asyncProperty(value, fc.nat(2), cuts, async (document, indent, sizes) => {
        const result = await through(
          jsonLinks('url', (link) => `${link.length}`),
          JSON.stringify(document, null, indent),
          sizes,
        );
        expect(result).toBe(JSON.stringify(document, replaced, indent));
      }),
      { numRuns: 300 },
    );
  });

  test('HTML has exactly its links replaced', () => {
    const same = [
      'é &amp; &am',
      '<br/>',
      '<p class=">">',
      '</p>',
      '<!-- <a href=a> -->',
      '<script>"<a href=a>"</script>',
      '<img href=a>',
      '<a name=a>',
    ];
    const pieces = [
      ...same.map((piece) => [piece, piece]),
      ...['"a"', "'&#97;'", 'a'].map((href) => [`<a id=b href=${href}>`, '<a id=b href="/dir/a">']),
    ];
    return fc.assert(
      fc.asyncProperty(fc.array(fc.constantFrom(...pieces)), cuts, async (drawn, sizes) => {
        const [page, expected] = [0, 1].map((side) => drawn.map((piece) => piece[side]).join(''));
        expect(
          await through(
            htmlLinks('http://a.example/dir/', ({ pathname }) => pathname),
            page,
            sizes,
          ),
        ).toBe(expected);
      }),
      { numRuns: 300 },
    );
  });
});
