import { createHash } from 'node:crypto';
import { eventually } from '../support/eventually';
import { content, file, MiB, startOrigin } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** A container registry: a token endpoint, and blobs behind redirects that are signed for one use. */
async function registry(blob, options) {
  const parts = await scene({ presets: ['oci'] });
  const storage = await startOrigin({ now: parts.clock.now });
  const signatures = new Set();
  const serveBlob = file(storage, blob, { fields: { 'cache-control': 'max-age=0' }, ...options });
  storage.handles((request, response) =>
    signatures.delete(request.url) ? serveBlob(request, response) : response.writeHead(403).end(),
  );
  parts.origin.handles(({ url, headers }, response) => {
    if (url.startsWith('/token')) return response.writeHead(200, FRESH).end('{"token":"good"}');
    if (!headers.authorization?.startsWith('Bearer good')) return response.writeHead(401, FRESH).end();
    const signed = `/blob?signature=${parts.origin.requests.length}`;
    signatures.add(signed);
    response.writeHead(307, { ...FRESH, location: storage.url + signed }).end();
  });
  return { ...parts, storage };
}

const as = (token) => ({ authorization: `Bearer ${token}` });

test('a blob is stored under its stable URL and reused for any token that the registry accepts', async () => {
  const blob = content(2 * MiB);
  const { origin, storage, client, admin, clock } = await registry(blob, { pace: (sent) => sent >= MiB && 'break' });
  const path = `/v2/library/app/blobs/sha256:${sha256(blob)}`;
  expect((await client.get(path)).status).toBe(401);
  await client.get('/token?service=registry&scope=repository:library/app:pull');
  expect(await client.get(path, as('good-1'))).toHaveBody(blob);
  clock.advance(1e9);
  expect(await client.get(path, as('good-2'))).toHaveBody(blob);
  expect((await client.get(path, as('bad'))).status).toBe(401);
  expect([storage.bytesSent, await admin.urls()]).toEqual([blob.length, [origin.url + path]]);
});

test.each([
  [100, false],
  [100, true],
  [2 * MiB, false],
  [2 * MiB, true],
])(
  '%i bytes that do not have the digest in their URL are neither kept nor passed off as whole (chunked: %s)',
  async (length, chunked) => {
    const { client, admin, proxy } = await registry(content(length), { chunked });
    await expect(client.get(`/v2/app/blobs/sha256:${sha256('other')}`, as('good'))).rejects.toThrow('cut');
    expect([await admin.urls(), proxy.bodyFiles()]).toEqual([[], []]);
  },
);

test("apt's indexes are validated every time, whatever the mirror says, and its packages not by age", async () => {
  const { origin, client, clock, admin } = await scene({ presets: ['apt'] });
  const [index, deb] = ['/debian/dists/stable/InRelease', '/debian/pool/main/h/hello/hello_2.10-3_amd64.deb'];
  origin.serves(Buffer.from('old'));
  await client.get(index);
  await admin.stats();
  await client.get(deb);
  origin.serves(Buffer.from('new'), { etag: '"v2"' });
  clock.advance(1e10);
  expect(await client.get(deb, { 'cache-control': 'max-age=0' })).toHaveBody('old');
  origin.serves(Buffer.from('newer'), { etag: '"v3"' });
  for (let times = 0; times < 2; times++) expect(await client.get(index)).toHaveBody('newer');
  expect(origin.requests).toHaveLength(4);
});

test('nobody in a crowd gets a body with the wrong digest whole', async () => {
  const { origin, client, proxy } = await scene({ presets: ['oci'] });
  const lookups = jest.spyOn(proxy.instance.engine.cache, 'handle');
  origin.handles((_, response) =>
    eventually(() => expect(lookups).toHaveBeenCalledTimes(3)).then(() => response.end('wrong')),
  );
  const outcomes = await Promise.all(
    [1, 2, 3].map(() => client.get(`/v2/app/blobs/sha256:${sha256('right')}`).catch(() => ({ status: 'cut' }))),
  );
  expect(outcomes.filter(({ status }) => status === 200)).toEqual([]);
});
