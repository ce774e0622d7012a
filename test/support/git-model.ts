import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { deflateSync, gunzipSync, inflateSync } from 'node:zlib';
import { message, packetsIn, packIn } from './git';
import { content, startOrigin } from './origin';

// A git server and client that need no git. The server is strict where git's own is lax: it has refs that only some
// users see, and gives nobody an object that their refs do not reach.

const TYPES = [undefined, 'commit', 'tree', 'blob', 'tag'];
const PERSON = 'test <test@example.test> 1700000000 +0000';

const sha1 = (bytes) => createHash('sha1').update(bytes).digest();
const idOf = (type, text) => sha1(`${type} ${text.length}\0${text}`).toString('hex');
const valuesOf = (name, lines) => lines.filter((line) => line.startsWith(`${name} `)).map((line) => line.split(' ')[1]);
const linesIn = (bytes) => packetsIn(bytes).map((packet) => packet.trimEnd());

/** The IDs in a pack without deltas. */
export function objectsIn(pack) {
  const ids = [];
  for (let at = 12; at < pack.length - 20;) {
    const type = TYPES[(pack[at] >> 4) & 7];
    while (pack[at++] & 0x80);
    const { buffer: text, engine } = inflateSync(pack.subarray(at), { info: true });
    at += engine.bytesWritten;
    ids.push(idOf(type, text.toString('latin1')));
  }
  return ids.sort();
}

function packOf(objects) {
  const head = Buffer.from('PACK\0\0\0\x02\0\0\0\0', 'latin1');
  head.writeUInt32BE(objects.length, 8);
  const entries = objects.flatMap(({ type, text }) => [
    Buffer.from([0x80 | (TYPES.indexOf(type) << 4) | (text.length & 15), text.length >> 4]),
    deflateSync(text),
  ]);
  const bytes = Buffer.concat([head, ...entries]);
  return Buffer.concat([bytes, sha1(bytes)]).toString('latin1');
}

/** `userOf(headers)` names the user. `server.alter(answer)` may change an answer that holds objects. */
export async function modelServer(userOf = () => 'guest') {
  const origin = await startOrigin();
  const objects = new Map();
  const add = (type, text, links) => objects.set(idOf(type, text), { type, text, links }) && idOf(type, text);
  const tree = add('tree', '', []);
  // Unlike any other, so that git makes no deltas.
  const remark = () => content(600, objects.size).toString('base64');
  const reach = (ids, isShallow) => {
    const found = new Set(ids.filter((id) => objects.has(id)));
    for (const id of found) for (const link of objects.get(id).links.slice(0, isShallow ? 1 : 2)) found.add(link);
    return found;
  };
  const server = Object.assign(origin, {
    /** By path: `{ refs: Map(name → { id, onlyFor }), readers, listsToAll }`. Like forks, they share their objects. */
    repositories: {},
    /** The users to whom packs with objects went. */
    downloads: [],
    features: 'shallow',
    alter: (answer) => answer,
    ids: () => [...objects.keys()].filter((id) => id !== tree),
    commit: (parent) =>
      add(
        'commit',
        `tree ${tree}\n${parent ? `parent ${parent}\n` : ''}author ${PERSON}\ncommitter ${PERSON}\n\n${remark()}\n`,
        [tree, parent ?? tree],
      ),
    tag: (id) => add('tag', `object ${id}\ntype commit\ntag v\ntagger ${PERSON}\n\n${remark()}\n`, [id]),
    refsFor: (path, user) =>
      [...server.repositories[path].refs]
        .filter(([, { onlyFor = user }]) => onlyFor === user)
        .map(([name, { id }]) => ({
          name,
          id,
          peeled: objects.get(id).type === 'tag' ? objects.get(id).links[0] : undefined,
        })),
    allowed: (path, user) =>
      reach(server.repositories[path].readers.includes(user) ? server.refsFor(path, user).map(({ id }) => id) : []),
    /** The objects that a fetch brings, or undefined if it is refused. */
    select(path, user, { wants, haves = [], isShallow, includesTags }) {
      const allowed = server.allowed(path, user);
      if (!wants.every((id) => allowed.has(id))) return undefined;
      const had = reach(haves);
      const ids = new Set([...reach(wants, isShallow)].filter((id) => !had.has(id)));
      for (const { id, peeled } of includesTags ? server.refsFor(path, user) : []) if (ids.has(peeled)) ids.add(id);
      return [...ids].sort();
    },
  });

  function advertise(refs, isVersion2) {
    if (isVersion2) return message('version 2', 'ls-refs', `fetch=${server.features}`, 0);
    const [first, ...rest] = refs.flatMap(({ name, id, peeled }) => [
      `${id} ${name}`,
      ...(peeled ? [`${peeled} ${name}^{}`] : []),
    ]);
    return message('# service=git-upload-pack', 0, `${first}\0side-band-64k shallow include-tag`, ...rest, 0);
  }

  async function fetch(path, user, lines, isVersion2) {
    const words = lines.flatMap((line) => line.split(' '));
    const isShallow = lines.includes('deepen 1');
    const asked = { wants: valuesOf('want', lines), haves: valuesOf('have', lines), isShallow };
    const ids = server.select(path, user, { ...asked, includesTags: words.includes('include-tag') });
    if (!ids) return message('ERR not our ref');
    if (!lines.includes('done')) return isVersion2 ? message('acknowledgments', 'NAK', 0) : message('NAK');
    const cut = ids.filter((id) => objects.get(id).type === 'commit').map((id) => `shallow ${id}`);
    const preface = isVersion2
      ? message(...(isShallow ? ['shallow-info', ...cut, 1] : []), 'packfile')
      : message(...(isShallow ? [...cut, 0] : []), 'NAK');
    const data = packOf(ids.map((id) => objects.get(id))).match(/[^]{1,500}/g);
    const answer = `${preface}${data.map((piece) => `${(piece.length + 5).toString(16).padStart(4, '0')}\x01${piece}`).join('')}0000`;
    if (ids.length === 0) return answer;
    server.downloads.push(user);
    return server.alter(answer);
  }

  origin.handles(async (request, response) => {
    const { method, url, headers } = request;
    const sent = await buffer(request);
    const lines = (request.lines = linesIn(headers['content-encoding'] ? gunzipSync(sent) : sent));
    const [, path] = /^(.*)\/(?:info\/refs\?service=)?git-upload-pack$/.exec(url) ?? [];
    const [repository, user] = [server.repositories[path], userOf(headers)];
    if (!repository) return response.writeHead(404).end();
    if (!repository.readers.includes(user) && !(method === 'GET' && repository.listsToAll))
      return response.writeHead(user === 'guest' ? 401 : 404, { 'www-authenticate': 'Basic realm="git"' }).end();
    const refs = server.refsFor(path, user);
    const isVersion2 = headers['git-protocol'] === 'version=2';
    let answer = '';
    if (method === 'GET') answer = advertise(refs, isVersion2);
    else if (lines[0] === 'command=ls-refs') {
      const prefixes = valuesOf('ref-prefix', lines);
      const listed = refs.filter(
        ({ name }) => prefixes.length === 0 || prefixes.some((prefix) => name.startsWith(prefix)),
      );
      answer = message(...listed.map(({ name, id, peeled }) => `${id} ${name}${peeled ? ` peeled:${peeled}` : ''}`), 0);
    } else if (lines.length > 1) answer = await fetch(path, user, lines, isVersion2);
    const type = `application/x-git-upload-pack-${method === 'GET' ? 'advertisement' : 'result'}`;
    response.writeHead(200, { 'content-type': type, 'cache-control': 'no-cache' }).end(answer, 'latin1');
  });
  return server;
}

/** Speaks to a repository through a `clientOf`. */
export function modelClient(client, path, { version = 2, headers = {} } = {}) {
  const all = { ...headers, ...(version === 2 && { 'git-protocol': 'version=2' }) };
  const post = (body, more) =>
    client.send(
      'POST',
      `${path}/git-upload-pack`,
      { ...all, 'content-type': 'application/x-git-upload-pack-request', ...more },
      body,
    );
  const advertise = () => client.get(`${path}/info/refs?service=git-upload-pack`, all);
  return {
    post,
    advertise,
    /** `refs` maps names to IDs, and is absent after a refusal. */
    async list(...prefixes) {
      let answer = await advertise();
      if (answer.status === 200 && version === 2)
        answer = await post(
          message('command=ls-refs', 1, 'peel', 'symrefs', ...prefixes.map((prefix) => `ref-prefix ${prefix}`), 0),
        );
      const found =
        answer.status === 200 && linesIn(answer.body).map((line) => /^(\w{40}) (refs\/[^ \0^]+)(?:$|[ \0])/.exec(line));
      return {
        ...answer,
        refs: found ? Object.fromEntries(found.filter(Boolean).map(([, id, name]) => [name, id])) : undefined,
      };
    },
    /** `objects` is absent unless a pack came. */
    async fetch({ wants, haves = [], isShallow, includesTags }) {
      const [first, ...rest] = [...wants.map((id) => `want ${id}`), ...(isShallow ? ['deepen 1'] : [])];
      const flags = includesTags ? ['include-tag'] : [];
      const end = [...haves.map((id) => `have ${id}`), 'done'];
      const answer = await post(
        version === 2
          ? message('command=fetch', 1, ...flags, first, ...rest, ...end, 0)
          : message([first, 'side-band-64k', ...flags].join(' '), ...rest, 0, ...end),
      );
      const pack = answer.status === 200 ? packIn(answer.body) : [];
      return { ...answer, objects: pack.length > 0 ? objectsIn(pack) : undefined };
    },
  };
}
