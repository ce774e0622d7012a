import { createHash, randomUUID } from 'node:crypto';
import { text } from 'node:stream/consumers';
import { gzipSync, gunzipSync } from 'node:zlib';
import { originCertificate } from '../support/certificates';
import { startOrigin } from '../support/origin';
import { scene } from '../support/scene';

const LAYER = 'the bytes of a layer';
const DIGEST = `sha256:${createHash('sha256').update(LAYER).digest('hex')}`;
const basic = (login) => `Basic ${Buffer.from(login).toString('base64')}`;
const ANN = { authorization: basic('ann:right') };

/** A registry whose repository "private" is for those who show the token service any secret. */
async function registry(config = {}) {
  const parts = await scene({ presets: ['oci'], cache: { record: true }, ...config });
  const { origin, client } = parts;
  const tokens = new Map();
  origin.handles(async (request, response) => {
    const { url, headers } = request;
    if (url.startsWith('/auth')) {
      const token = randomUUID();
      const shown = `${url} ${await text(request)} ${headers.cookie}`;
      tokens.set(`Bearer ${token}`, headers.authorization === ANN.authorization || shown.includes('right'));
      return response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(JSON.stringify({ token })));
    }
    const isMember = tokens.get(headers.authorization);
    if (isMember === undefined || (url.includes('/private/') && !isMember))
      return response.writeHead(401, { 'www-authenticate': `Bearer service="r",realm="${origin.url}/auth"` }).end();
    const body = url.includes('/blobs/') ? LAYER : `manifest of ${url}`;
    response.writeHead(200, { etag: '"1"', 'content-length': body.length, vary: 'authorization' }).end(body);
  });
  const pull = async (name, { fields = {}, query = '', form, ping = '/v2/' } = {}) => {
    const [, realm] = /realm="([^"]+)"/.exec((await client.get(ping)).headers['www-authenticate']);
    const formFields = { 'content-type': 'application/x-www-form-urlencoded' };
    const { body, headers } = await (form
      ? client.send('POST', realm, formFields, form)
      : client.get(`${realm}?scope=repository:${name}:pull&service=r${query}`, fields));
    const { token } = JSON.parse(headers['content-encoding'] ? gunzipSync(body) : body);
    const bearer = { authorization: `Bearer ${token}` };
    const manifest = await client.get(`/v2/${name}/manifests/latest`, bearer);
    const blob = await client.get(`/v2/${name}/blobs/${DIGEST}`, bearer);
    return { statuses: [manifest.status, blob.status], blob, token };
  };
  const goOffline = () => parts.proxy.restart({ cache: { offline: true } });
  return { ...parts, pull, goOffline };
}

test.each([true, false])('a public image is a hit for every token, and replays (record: %s)', async (record) => {
  const { origin, pull, goOffline } = await registry({ cache: { record } });
  await pull('public');
  expect((await pull('public')).blob.cacheStatus).toMatch('hit');
  await goOffline();
  origin.requests.length = 0;
  expect((await pull('public')).statuses).toEqual([200, 200]);
  expect(origin.requests).toEqual([]);
});

test.each([
  ['Authorization', { fields: ANN }, { fields: { authorization: basic('ann:wrong') } }],
  ['a cookie', { fields: { cookie: 'right' } }, { fields: { cookie: 'wrong' } }],
  ['the query', { query: '&pin=right' }, { query: '&pin=wrong' }],
  ['a form', { form: 'grant_type=refresh_token&refresh_token=right' }, { form: 'refresh_token=wrong' }],
])('a private image stays with the login in %s', async (_, owner, other) => {
  const { pull, goOffline } = await registry();
  expect((await pull('private', owner)).statuses).toEqual([200, 200]);
  for (const login of [{}, other]) expect((await pull('private', login)).statuses).toEqual([401, 401]);
  await goOffline();
  expect((await pull('private', owner)).blob).toHaveBody(LAYER);
  for (const login of [{}, other]) expect((await pull('private', login)).statuses).not.toContain(200);
});

test('a password is the same login in a form and in Authorization, also for a client that sends no ping', async () => {
  const { pull, goOffline } = await registry({ cache: {} });
  await pull('private', { form: 'grant_type=password&username=ann&password=right' });
  await goOffline();
  expect((await pull('private', { fields: ANN, ping: '/v2/private/manifests/latest' })).statuses).toEqual([200, 200]);
});

test("another server cannot declare a registry's token anonymous", async () => {
  const { client, pull, proxy } = await registry();
  const { token } = await pull('public', { fields: ANN });
  const other = await startOrigin();
  other.handles(({ url }, response) =>
    url === '/v2/'
      ? response.writeHead(401, { 'www-authenticate': `Bearer realm="${other.url}/auth"` }).end()
      : response.end(JSON.stringify({ token })),
  );
  for (const path of ['/v2/', '/auth']) await client.get(other.url + path);
  expect(await client.get(`/v2/private/blobs/${DIGEST}`, { authorization: `Bearer ${token}` })).toHaveBody(LAYER);
  await proxy.reload({ cache: { offline: true } });
  expect((await client.get(`/v2/private/blobs/${DIGEST}`)).status).not.toBe(200);
});

test('offline, a registry of which nothing is stored gets no ping answered', async () => {
  const { client, goOffline } = await registry();
  await goOffline();
  expect((await client.get('/v2/')).status).toBe(504);
});

test('a token counts once its client has it, though its stream has yet to end', async () => {
  const { tls, caFile } = await originCertificate();
  const { origin, client } = await scene({ presets: ['oci'], upstream: { ca: caFile } }, { tls, isHttp2: true });
  const answer = JSON.stringify({ token: 'anonymous' });
  origin.handles(({ url }, response) => {
    if (url === '/v2/') response.writeHead(401, { 'www-authenticate': `Bearer realm="${origin.url}/auth"` }).end();
    else if (url === '/auth') response.writeHead(200, { 'content-length': answer.length }).write(answer);
    else response.end(LAYER);
  });
  await client.get('/v2/');
  expect(await (await client.open('/auth')).receive(answer.length)).toEqual(Buffer.from(answer));
  await client.get(`/v2/app/blobs/${DIGEST}`, { authorization: 'Bearer anonymous' });
  expect((await client.get(`/v2/app/blobs/${DIGEST}`)).cacheStatus).toMatch('hit');
});
