import { createHash } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { ruleSchema } from '../../config/rule-schema';
import { PRESET_NAMES } from '../../policy/presets';
import { Authority } from '../../proxy/tls/authority';
import { systemNetwork } from '../../proxy/upstream/dialer/network';
import { temporaryDirectory } from '../support/cleanup';
import { content, file, MiB, startOrigin } from '../support/origin';
import { scene } from '../support/scene';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const DAY = 24 * 3600 * 1000;
const ALICE = { authorization: 'Bearer alice' };
const OFFLINE = { cache: { offline: true } };

/** All presets, and an HTTPS origin on loopback for each name. The proxy can reach nothing else. */
async function hosts(names, config) {
  const authority = await Authority.load({ caDir: temporaryDirectory(), caCert: null, caKey: null });
  const origins = [];
  const network = {
    resolve: async (host) => (names.includes(host) ? [`127.0.0.${names.indexOf(host) + 2}`] : []),
    connect: (address) => systemNetwork.connect('127.0.0.1', origins[Number(address.split('.')[3]) - 2].port),
  };
  const parts = await scene(
    { presets: PRESET_NAMES, upstream: { ca: authority.certificatePath }, ...config },
    { network },
  );
  for (const name of names) {
    origins.push(await startOrigin({ tls: await authority.issue(name, Date.now()), now: parts.clock.now }));
  }
  return { ...parts, origins };
}

/** A host that redirects to a newly signed URL at a storage host. */
async function signedDownload(url, body, redirectFields, fileFields, config) {
  const parts = await hosts([new URL(url).host, 'storage.test'], config);
  const [front, storage] = parts.origins;
  front.handles((_, response) => {
    const location = `https://storage.test/file?Expires=1&Signature=${front.requests.length}`;
    response.writeHead(302, { ...redirectFields, location }).end();
  });
  storage.serves(body, { fields: fileFields });
  return { ...parts, front, storage };
}

describe('a private file behind a redirect', () => {
  const ZIP = 'https://proxy.golang.org/example.com/big/@v/v1.0.0.zip';
  const REDIRECT = { 'cache-control': 'public, max-age=10800' };
  const PRIVATE = { 'cache-control': 'private, max-age=0' };
  const zip = content(2 * MiB);

  test("from Go's proxy is fetched once, in ranges or whole, and is there offline", async () => {
    const { client, storage, clock, proxy } = await signedDownload(ZIP, zip, REDIRECT, PRIVATE);
    expect(await client.get(ZIP, { range: 'bytes=0-99' })).toHaveBody(zip.subarray(0, 100));
    expect(await client.get(ZIP)).toHaveBody(zip);
    const sent = storage.bytesSent;
    clock.advance(30 * DAY);
    expect(await client.get(ZIP)).toHaveBody(zip);
    expect(await client.get(ZIP, ALICE)).toHaveBody(zip);
    await proxy.restart(OFFLINE);
    expect(await client.get(ZIP)).toHaveBody(zip);
    expect(storage.bytesSent).toBe(sent);
  });

  test.each([
    ['a token', ZIP, ALICE, PRIVATE],
    ['a cookie', ZIP, { cookie: 'user=alice' }, PRIVATE],
    ['an unknown field', ZIP, { 'x-team': 'blue' }, PRIVATE],
    ['no-store', ZIP, {}, { 'cache-control': 'private, no-store' }],
    ['a preset that does not ask for it', 'https://rubygems.org/gems/rake-13.2.1.gem', {}, PRIVATE],
    ['a login that a rule adds', ZIP, {}, PRIVATE, { rules: [{ match: {}, requestFields: ALICE }] }],
  ])('is not stored with %s', async (_, url, fields, fileFields, config = {}) => {
    const { client, admin } = await signedDownload(url, Buffer.from('mine'), REDIRECT, fileFields, config);
    expect(await client.get(url, fields)).toHaveBody('mine');
    expect(await admin.urls()).toEqual([]);
  });

  test('is not stored if the host that was asked calls it private itself', async () => {
    const { client, admin, origins } = await hosts(['proxy.golang.org']);
    origins[0].handles(({ url }, response) =>
      url === '/mine'
        ? response.writeHead(200, PRIVATE).end('mine')
        : response.writeHead(302, { location: '/mine' }).end(),
    );
    expect(await client.get(ZIP)).toHaveBody('mine');
    expect(await admin.urls()).toEqual([]);
  });
});

describe('a download from GitHub', () => {
  const ASSET = 'https://github.com/team/tool/releases/download/v1/tool.tar.gz';
  const REDIRECT = {
    'cache-control': 'no-cache',
    vary: 'X-PJAX, X-PJAX-Container, Turbo-Visit, Turbo-Frame, Accept-Encoding, Accept, X-Requested-With',
  };
  const CLIENTS = [{ accept: '*/*' }, { accept: '*/*', 'accept-encoding': 'identity' }, { 'accept-encoding': 'gzip' }];

  test.each([
    [ASSET, REDIRECT],
    ['https://github.com/team/tool/archive/v1.zip', { ...REDIRECT, 'cache-control': 'max-age=0, private' }],
    ['https://api.github.com/repos/team/tool/zipball/v1', { ...REDIRECT, 'cache-control': 'max-age=0' }],
    ['https://services.gradle.org/distributions/gradle-8.5-bin.zip', REDIRECT],
  ])('at %s is fetched once for all clients, until it is replaced', async (url, redirect) => {
    const { client, storage, proxy } = await signedDownload(url, Buffer.from('old'), redirect, {});
    for (const fields of CLIENTS) expect(await client.get(url, fields)).toHaveBody('old');
    expect(storage.bytesSent).toBe(3);
    storage.serves(Buffer.from('new'), { etag: '"v2"' });
    expect(await client.get(url)).toHaveBody('new');
    await proxy.restart(OFFLINE);
    for (const fields of CLIENTS) expect(await client.get(url, fields)).toHaveBody('new');
  });

  test("keeps the file's own Vary", async () => {
    const { client, storage } = await signedDownload(ASSET, Buffer.alloc(0), REDIRECT, {});
    const vary = 'Accept-Encoding';
    const coded = file(storage, gzipSync('text'), { fields: { vary, 'content-encoding': 'gzip' } });
    const plain = file(storage, Buffer.from('text'), { fields: { vary } });
    storage.handles((request, response) => (request.headers['accept-encoding'] ? coded : plain)(request, response));
    expect(await client.get(ASSET, { 'accept-encoding': 'gzip' })).toHaveBody(gzipSync('text'));
    expect(await client.get(ASSET)).toHaveBody('text');
  });

  test("with a token is not another user's, online or offline", async () => {
    const { client, front, proxy } = await signedDownload(ASSET, Buffer.from('secret'), REDIRECT, {});
    expect(await client.get(ASSET, ALICE)).toHaveBody('secret');
    front.replies(404, { 'cache-control': 'no-store' });
    expect((await client.get(ASSET)).status).toBe(404);
    await proxy.restart(OFFLINE);
    expect((await client.get(ASSET)).status).toBe(504);
    expect(await client.get(ASSET, ALICE)).toHaveBody('secret');
  });
});

test.each([
  [{ ignoreRedirectPrivate: true }, 'followRedirects'],
  [{ ignoreRedirectVary: 'Accept' }, 'followRedirects'],
  [{ followRedirects: true, ignoreRedirectVary: 'Cookie' }, 'tell users apart'],
  [{ followRedirects: true, ignoreRedirectVary: '*' }, 'tell users apart'],
])('the rule %j is refused', (actions, message) => {
  expect(() => ruleSchema.parse({ match: {}, ...actions })).toThrow(message);
});

test.each([
  ['mirror.test/os/repodata/repomd.xml', 'mirror.test/os/Packages/t/tree-2.1-1.fc40.x86_64.rpm'],
  ['mirror.test/v3.20/main/x86_64/APKINDEX.tar.gz', 'mirror.test/v3.20/main/x86_64/tree-2.1-r0.apk'],
  ['mirror.test/v3.20/main/x86_64/APKINDEX.tar.gz', 'mirror.test/v3.20/main/noarch/tree-doc-2.1-r0.apk'],
  ['mirror.test/extra/os/x86_64/extra.db', 'mirror.test/extra/os/x86_64/tree-2.1-1-x86_64.pkg.tar.zst'],
  ['repo.anaconda.com/pkgs/main/noarch/repodata.json', 'repo.anaconda.com/pkgs/main/noarch/six-1.16-0.conda'],
  ['nodejs.org/dist/v22.1.0/SHASUMS256.txt', 'nodejs.org/dist/v22.1.0/node-v22.1.0.pkg'],
])('only a change of %s has %s asked for again', async (...urls) => {
  const [index, pack] = urls.map((url) => `https://${url}`);
  const { client, origins, clock, admin } = await hosts([new URL(index).host]);
  const publish = (listed, packed) => {
    origins[0].handles((request, response) => {
      const text = index.endsWith(request.url) ? listed : packed;
      file(origins[0], Buffer.from(text), { etag: `"${text}"` })(request, response);
    });
  };
  const install = async () => {
    const listed = await client.get(index);
    clock.advance(1);
    const packed = await client.get(pack);
    await admin.stats();
    return [listed.text, packed.text];
  };
  publish('first', 'old');
  expect(await install()).toEqual(['first', 'old']);
  publish('first', 'new');
  expect(await install()).toEqual(['first', 'old']);
  publish('second', 'new');
  expect(await install()).toEqual(['second', 'new']);
  expect(await install()).toEqual(['second', 'new']);
  expect(origins[0].requests.filter(({ url }) => pack.endsWith(url))).toHaveLength(2);
});

test.each(['/repodata/DIGEST-primary.xml.gz', '/noarch/shards/DIGEST.msgpack.zst', '/p/team/tool%24DIGEST.json'])(
  '%s is stored only with that digest',
  async (pattern) => {
    const { origin, client, clock } = await scene({ presets: PRESET_NAMES });
    const path = pattern.replace('DIGEST', sha256('right'));
    origin.serves(Buffer.from('wrong'));
    await expect(client.get(path)).rejects.toThrow('cut');
    origin.serves(Buffer.from('right'));
    expect(await client.get(path)).toHaveBody('right');
    clock.advance(30 * DAY);
    expect(await client.get(path)).toHaveBody('right');
    expect(origin.requests).toHaveLength(2);
  },
);

test("a browser's page at JSR does not stand in for the module", async () => {
  const { client, origins } = await hosts(['jsr.io']);
  const url = 'https://jsr.io/@luca/flag/1.0.0/main.ts';
  origins[0].replies({ 'content-type': 'text/html' }, '<html>');
  await client.get(url, { accept: 'text/html' });
  origins[0].replies({ 'content-type': 'text/typescript' }, 'export {}');
  for (let times = 0; times < 2; times++) expect(await client.get(url)).toHaveBody('export {}');
  expect(origins[0].requests).toHaveLength(2);
});
