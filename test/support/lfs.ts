import { createHash, randomBytes } from 'node:crypto';
import { buffer, json } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { file, startOrigin } from './origin';

export const LFS_JSON = 'application/vnd.git-lfs+json';
export const oidOf = (bytes) => createHash('sha256').update(bytes).digest('hex');
export const loginOf = (user) => (user ? { authorization: `Basic ${btoa(`${user}:secret`)}` } : {});
const userOf = ({ headers }) => headers.authorization && atob(headers.authorization.slice(6)).replace(/:secret$/, '');

/** How a server tells its storage that a download is allowed. All but `login` and `echo` use a second host. */
export const WAYS = ['query', 'path', 'header', 'bearer', 'redirect', 'login', 'echo'];

/**
 * An LFS server with storage on further hosts. No two signatures are the same. A repository has:
 * - `objects`, and `readers` unless it is public
 * - `way`, one of WAYS
 * - `grantsAll`: every batch is granted, and only the download is checked
 * - `refusesHead`, `gzips`, `action` for more in each action, and `serving` for the options of `file`
 */
export async function startLfs({ tls, names = [] } = {}) {
  const [server, storage, cdn] = await Promise.all([tls, undefined, undefined].map((tls) => startOrigin({ tls })));
  names.forEach((name, index) => {
    const host = [server, storage, cdn][index];
    host.url = host.url.replace('127.0.0.1', name);
  });
  const signed = new Map();
  const lfs = {
    server,
    storage,
    cdn,
    signatures: () => [...signed.keys()],
    repositories: {},
    /** The object IDs of the downloads that were begun, but for those of one byte. */
    downloads: [],
    /** The method and path of uploads, verifications and requests for locks. */
    others: [],
    endpoint: (name) => `${server.url}/${name}.git/info/lfs`,
    add(name, repository) {
      return (lfs.repositories[name] = { name, objects: [], way: 'query', ...repository });
    },
    mayRead: ({ readers }, user) => !readers || readers.includes(user),
    find: ({ objects }, oid) => objects.find((bytes) => oidOf(bytes) === oid),
  };

  function actionFor(repository, oid, request) {
    const signature = randomBytes(12).toString('hex');
    signed.set(signature, { repository, oid, user: userOf(request) });
    const atServer = `${lfs.endpoint(repository.name)}/objects/${oid}`;
    return {
      query: { href: `${storage.url}/${oid}?Expires=1&x=${signature}` },
      path: { href: `${storage.url}/${signature}/object` },
      header: { href: `${storage.url}/moved/${oid}`, header: { 'X-Pass': signature } },
      bearer: { href: `${storage.url}/${oid}`, header: { Authorization: `Bearer ${signature}` } },
      redirect: { href: `${storage.url}/moved/${signature}` },
      login: { href: atServer },
      echo: { href: atServer, header: loginOf(userOf(request)) },
    }[repository.way];
  }

  async function batch(repository, request, response) {
    const { operation, objects } = await json(request);
    if (!repository.grantsAll && !lfs.mayRead(repository, userOf(request))) return refuse(request, response);
    const answer = ({ oid, size }) => {
      const at = (name) => ({ href: `${lfs.endpoint(repository.name)}/${name}/${oid}` });
      if (operation === 'upload') return { oid, size, actions: { upload: at('objects'), verify: at('verify') } };
      if (!repository.grantsAll && !lfs.find(repository, oid))
        return { oid, size, error: { code: 404, message: 'No such object' } };
      return { oid, size, actions: { download: { ...actionFor(repository, oid, request), ...repository.action } } };
    };
    const body = JSON.stringify({ transfer: 'basic', objects: objects.map(answer) });
    response.writeHead(200, { 'content-type': LFS_JSON, ...(repository.gzips && { 'content-encoding': 'gzip' }) });
    response.end(repository.gzips ? gzipSync(body) : body);
  }

  function refuse(request, response) {
    const challenge = { 'content-type': LFS_JSON, 'lfs-authenticate': 'Basic realm="test"' };
    response.writeHead(userOf(request) ? 403 : 401, challenge).end('{"message":"Not for you"}');
  }

  function send(host, { repository, oid }, request, response) {
    const bytes = lfs.find(repository, oid);
    if (request.method === 'HEAD' && repository.refusesHead) return response.writeHead(403).end();
    if (!bytes) return response.writeHead(404, { 'cache-control': 'max-age=600' }).end();
    if (request.method === 'GET' && request.headers.range !== 'bytes=0-0') lfs.downloads.push(oid);
    const fields = { 'cache-control': 'private, max-age=0', 'x-fetched-with': request.url };
    void file(host, repository.instead ?? bytes, { fields, ...repository.serving })(request, response);
  }

  server.handles(async (request, response) => {
    const [, name, path] = /^\/(\w+)\.git\/info\/lfs\/(.*)/.exec(request.url) ?? [];
    const repository = lfs.repositories[name];
    if (!repository) return (lfs.otherwise ?? (() => response.writeHead(404).end()))(request, response);
    if (path === 'objects/batch') return batch(repository, request, response);
    if (!lfs.mayRead(repository, userOf(request))) return refuse(request, response);
    if (/^(GET|HEAD)$/.test(request.method) && path.startsWith('objects/'))
      return send(server, { repository, oid: path.slice('objects/'.length) }, request, response);
    const body = await buffer(request);
    if (request.method === 'PUT') repository.objects.push(body);
    lfs.others.push(`${request.method} ${path.split(/[/?]/, 1)}`);
    response.writeHead(200, { 'content-type': LFS_JSON }).end('{"locks":[],"ours":[],"theirs":[]}');
  });
  for (const host of [storage, cdn]) {
    host.handles((request, response) => {
      const { url, headers } = request;
      const words = `${url} ${headers['x-pass']} ${headers.authorization}`.split(/\W/);
      const grant = signed.get(words.find((word) => signed.has(word)));
      if (!grant || !lfs.mayRead(grant.repository, grant.user)) return response.writeHead(403).end();
      if (url.startsWith('/moved/')) return response.writeHead(302, { location: cdn.url + url.slice(6) }).end();
      send(host, grant, request, response);
    });
  }
  return lfs;
}

/** Asks as git-lfs does: without a login first, and with it after a 401. */
export function lfsClient(client, endpoint, user) {
  const withLogin = async (send) => {
    const answer = await send({});
    return answer.status === 401 && user ? send(loginOf(user)) : answer;
  };
  const self = {
    async batch(objects, { operation = 'download', fields } = {}) {
      const wanted = objects.map((bytes) => (bytes.oid ? bytes : { oid: oidOf(bytes), size: bytes.length }));
      const body = JSON.stringify({ operation, transfers: ['basic'], objects: wanted });
      const answer = await withLogin((login) =>
        client.send('POST', `${endpoint}/objects/batch`, { 'content-type': LFS_JSON, ...login, ...fields }, body),
      );
      return { ...answer, objects: answer.status === 200 ? JSON.parse(answer.text).objects : undefined };
    },
    action: async (bytes, options) => (await self.batch([bytes], options)).objects[0].actions.download,
    download: ({ href, header }, fields) => withLogin((login) => client.get(href, { ...login, ...header, ...fields })),
    /** Resolves to the answer to the download, or else to the status with which the batch refused it. */
    async pull(bytes, { range, ...options } = {}) {
      const { status, objects: [object] = [] } = await self.batch([bytes], options);
      if (!object?.actions) return { status: object?.error.code ?? status, body: Buffer.alloc(0) };
      return self.download(object.actions.download, range && { range });
    },
  };
  return self;
}
