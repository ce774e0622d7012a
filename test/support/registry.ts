import { createHash, randomUUID } from 'node:crypto';
import { opened } from './client';
import { startOrigin } from './origin';

export const digestOf = (bytes) => `sha256:${createHash('sha256').update(bytes).digest('hex')}`;
export const basic = (login) => ({ authorization: `Basic ${Buffer.from(login).toString('base64')}` });
export const MANIFEST = 'application/vnd.oci.image.manifest.v1+json';

/**
 * A container registry. `auth` is 'token', 'basic' or 'none'. `readers` has the users of each private repository, and a
 * user's password is "right". With `storage`, a layer is a redirect to a host of its own. `interferes(request, response)`
 * may answer in its place, and then returns something.
 */
export async function startRegistry({ auth = 'token', storage: hasStorage = false, ...options } = {}) {
  // The time at which a scene starts.
  const now = () => Date.UTC(2030, 0, 1);
  const [origin, service, storage] = await Promise.all([1, 2, 3].map(() => startOrigin({ now, ...options })));
  const contents = new Map();
  const tokens = new Map();
  const registry = Object.assign(origin, {
    service,
    storage,
    realm: `${service.url}/token`,
    readers: {},
    interferes: () => undefined,
    /** The paths of the bodies that it has sent. */
    downloads: [],
    contents,
    forgetTokens: () => tokens.clear(),
    push(repository, tag, ...layers) {
      const manifest = JSON.stringify({ name: `${repository}:${tag}`, layers: layers.map(digestOf) });
      for (const reference of [tag, digestOf(manifest)]) contents.set(`${repository}/manifests/${reference}`, manifest);
      for (const layer of layers) contents.set(`${repository}/blobs/${digestOf(layer)}`, layer);
      return manifest;
    },
  });
  /** '' for nobody, and undefined for a wrong password. */
  const userOf = ({ authorization = '' }) => {
    const [user, password] = Buffer.from(authorization.replace(/^Basic /, ''), 'base64')
      .toString()
      .split(':');
    return authorization === '' || password === 'right' ? user : undefined;
  };
  const send = ({ method, url, headers }, response, body, fields) => {
    const [, first] = /^bytes=(\d+)-$/.exec(headers.range) ?? [];
    const part = Buffer.from(body).subarray(Number(first ?? 0));
    const range = first ? { 'content-range': `bytes ${first}-${body.length - 1}/${body.length}` } : {};
    if (method === 'GET') registry.downloads.push(url);
    response.writeHead(first ? 206 : 200, { ...fields, ...range, 'content-length': part.length }).end(part);
  };

  service.handles((request, response) => {
    if (registry.interferes(request, response)) return;
    const user = userOf(request.headers);
    if (user === undefined) return response.writeHead(401).end('a secret of the token service');
    const token = randomUUID();
    tokens.set(`Bearer ${token}`, { user, scope: new URL(request.url, service.url).searchParams.get('scope') });
    response.end(JSON.stringify({ token, expires_in: 300 }));
  });
  storage.handles((request, response) => {
    const digest = request.url.slice(1).split('?')[0];
    const [, layer] = [...contents].find(([path]) => path.endsWith(`/blobs/${digest}`));
    send(request, response, layer, { etag: '"stored"' });
  });
  origin.handles((request, response) => {
    const { url, headers } = request;
    if (registry.interferes(request, response)) return;
    const [, path, repository] = /^\/v2\/((.+)\/(?:manifests|blobs|tags|referrers)\/.*)$/.exec(url) ?? [];
    const scope = `repository:${repository}:pull`;
    const token = tokens.get(headers.authorization);
    const user = auth === 'token' ? (token?.scope === scope ? token.user : undefined) : userOf(headers);
    if (auth !== 'none' && (user === undefined || registry.readers[repository]?.includes(user) === false)) {
      const challenge = `Bearer realm="${registry.realm}",service="test",scope="${scope}"`;
      return response.writeHead(401, { 'www-authenticate': auth === 'token' ? challenge : 'Basic realm="r"' }).end();
    }
    const body = contents.get(path);
    if (body === undefined) return response.writeHead(404).end();
    const digest = /sha\d+:\w+$/.exec(path)?.[0] ?? digestOf(body);
    if (hasStorage && path.includes('/blobs/'))
      return response.writeHead(307, { location: `${storage.url}/${digest}?signature=${randomUUID()}` }).end();
    const type = path.includes('/manifests/') ? MANIFEST : 'application/octet-stream';
    send(request, response, body, { 'content-type': type, 'docker-content-digest': digest, etag: `"${digest}"` });
  });
  return registry;
}

/** Asks the mirrors of a proxy for a path, as a registry's client does. `client` is one of the proxy's. */
export function mirrorClient(client, proxyUrl) {
  const send = (method, path, headers) => client.send(method, proxyUrl() + path, headers, undefined, { path });
  const open = (path) => opened(client.start('GET', proxyUrl() + path, {}, { path }).end());
  return { send, open, get: (path, headers) => send('GET', path, headers) };
}
