import { createPrivateKey, randomUUID, sign, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { eventually } from '../../support/eventually';
import { digest, resource, signedStorage, site } from './site';

export const [PUBLIC_IMAGE, PRIVATE_IMAGE] = ['library/sample', 'owner/secret'];
export const [OWNER, NEIGHBOUR] = ['owner:first-password', 'neighbour:second-password'];
const SERVICE = 'registry.docker.io';
const OCI = 'application/vnd.oci.image';

/**
 * Debian's docker-registry with token authentication, under Docker Hub's names. As there, no two tokens are the same,
 * and a blob is a redirect to signed storage.
 */
export async function dockerHub(workshop) {
  await workshop.sh(`
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=auth -keyout auth.key -out auth.pem
    tar cf public.tar --owner=0 --group=0 payload
    echo secret >secret && tar cf private.tar --owner=0 --group=0 payload secret`);
  const token = { realm: 'https://auth.docker.io/token', service: SERVICE, issuer: 'auth', rootcertbundle: 'auth.pem' };
  const registry = await startRegistry(workshop, { token });
  const issue = tokenIssuer(workshop.read('auth.key'), workshop.read('auth.pem'));
  const blobs = {
    ...(await push(registry, issue, PUBLIC_IMAGE, workshop.read('public.tar'))),
    ...(await push(registry, issue, PRIVATE_IMAGE, workshop.read('private.tar'))),
  };
  const cdn = signedStorage('signature', site(blobs));

  return {
    'auth.docker.io': site({ '/token': (request) => grant(issue, request) }),
    'production.cloudflare.docker.com': cdn.handler,
    'registry-1.docker.io': async ({ method, url, headers, body }) => {
      const answer = await registry(method, url.pathname + url.search, endToEnd(headers), body);
      const [, blob] = /\/blobs\/(sha256:\w+)$/.exec(url.pathname) ?? [];
      if (!blob || method !== 'GET' || answer.status >= 400) return { ...answer, isRefetched: url.pathname === '/v2/' };
      return {
        status: 307,
        fields: { location: cdn.sign(`https://production.cloudflare.docker.com/${blob}?expires=4102444800`) },
      };
    },
  };
}

/** The same without authentication, as registry.example.test. It has an image of its own under each name. */
export const openRegistry = (names) => async (workshop) => {
  const registry = await startRegistry(workshop);
  for (const name of names) {
    await workshop.sh(`echo ${name} >name && tar cf image.tar --owner=0 --group=0 payload name`);
    await push(registry, () => 'none', name, workshop.read('image.tar'));
  }
  return {
    'registry.example.test': ({ method, url, headers, body }) =>
      registry(method, url.pathname + url.search, endToEnd(headers), body),
  };
};

/** Resolves to a function that sends it a request. */
async function startRegistry(workshop, auth) {
  const socketPath = join(workshop.directory, 'registry.sock');
  const storage = { filesystem: { rootdirectory: join(workshop.directory, 'registry') } };
  workshop.put({ 'registry.yml': { version: '0.1', storage, http: { net: 'unix', addr: socketPath }, auth } });
  workshop.launch('exec docker-registry serve registry.yml');
  const registry = async (method, path, headers, body) => {
    const [response] = await once(
      http.request({ socketPath, agent: false, method, path, headers }).end(body),
      'response',
    );
    return { status: response.statusCode, fields: endToEnd(response.headers), body: await buffer(response) };
  };
  await eventually(() => registry('GET', '/v2/'), 20_000);
  return registry;
}

function endToEnd(fields) {
  const isKept = ([name]) => !/^(?::|connection$|transfer-encoding$)/.test(name);
  return Object.fromEntries(Object.entries(fields).filter(isKept));
}

function tokenIssuer(key, certificate) {
  const encoded = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
  const header = encoded({ typ: 'JWT', alg: 'ES256', x5c: [new X509Certificate(certificate).raw.toString('base64')] });
  return (sub, names, actions) => {
    const now = Math.floor(Date.now() / 1000);
    const access = names.map((name) => ({ type: 'repository', name, actions }));
    const claims = {
      iss: 'auth',
      aud: SERVICE,
      sub,
      iat: now,
      nbf: now - 60,
      exp: now + 300,
      jti: randomUUID(),
      access,
    };
    const signed = `${header}.${encoded(claims)}`;
    const signature = sign('sha256', Buffer.from(signed), { key: createPrivateKey(key), dsaEncoding: 'ieee-p1363' });
    return `${signed}.${signature.toString('base64url')}`;
  };
}

/** Everyone who gives no wrong password gets a token, for as much of the scope as they may pull. */
function grant(issue, { url, headers }) {
  const login = Buffer.from(headers.authorization?.replace('Basic ', '') ?? '', 'base64').toString();
  if (![OWNER, NEIGHBOUR, ''].includes(login))
    return { status: 401, body: '{"details":"incorrect username or password"}' };
  const asked = url.searchParams.getAll('scope').map((scope) => scope.split(':')[1]);
  const token = issue(
    login.split(':')[0],
    asked.filter((name) => name === PUBLIC_IMAGE || login === OWNER),
    ['pull'],
  );
  const body = JSON.stringify({ token, access_token: token, expires_in: 300, issued_at: new Date() });
  return { fields: { 'content-type': 'application/json' }, body, isRefetched: true };
}

/** Pushes an image of one layer, under an index with the tag `latest`. Resolves to the paths of its blobs. */
async function push(registry, issue, name, layer) {
  const headers = { authorization: `Bearer ${issue('owner', [name], ['pull', 'push'])}` };
  const described = (mediaType, bytes) => ({
    mediaType,
    digest: `sha256:${digest('sha256', bytes)}`,
    size: bytes.length,
  });
  const put = async (path, type, bytes) => {
    const { status, body } = await registry('PUT', path, { ...headers, 'content-type': type }, bytes);
    if (status !== 201) throw new Error(`the registry refused ${path}: ${status} ${body}`);
  };
  const blobs = {};
  const blob = async (type, bytes) => {
    const descriptor = described(type, bytes);
    const upload = new URL((await registry('POST', `/v2/${name}/blobs/uploads/`, headers)).fields.location);
    await put(`${upload.pathname}${upload.search}&digest=${descriptor.digest}`, 'application/octet-stream', bytes);
    blobs[`/${descriptor.digest}`] = resource(bytes, { 'cache-control': 'public, max-age=14400' });
    return descriptor;
  };
  const manifest = async (mediaType, content, tag) => {
    const bytes = Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType, ...content }));
    const descriptor = described(mediaType, bytes);
    await put(`/v2/${name}/manifests/${tag ?? descriptor.digest}`, mediaType, bytes);
    return descriptor;
  };
  const platform = { os: 'linux', architecture: process.arch === 'x64' ? 'amd64' : process.arch };
  const config = { ...platform, rootfs: { type: 'layers', diff_ids: [`sha256:${digest('sha256', layer)}`] } };
  const image = await manifest(`${OCI}.manifest.v1+json`, {
    config: await blob(`${OCI}.config.v1+json`, Buffer.from(JSON.stringify(config))),
    layers: [await blob(`${OCI}.layer.v1.tar+gzip`, gzipSync(layer))],
  });
  await manifest(`${OCI}.index.v1+json`, { manifests: [{ ...image, platform }] }, 'latest');
  return blobs;
}
