import { existsSync, mkdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { bounded } from '../../protocols/git/pack-lists';
import { Limit } from '../../protocols/git/scratch/limit';
import { ScratchSpace } from '../../protocols/git/scratch/space';
import { withoutMessages } from '../../protocols/git/wire/messages';
import { withListing } from '../../protocols/git/ref-records';
import { temporaryDirectory } from '../support/cleanup';
import { eventually, gate } from '../support/eventually';
import { message, setVariable, useFailingGit } from '../support/git';
import { modelClient, modelServer } from '../support/git-model';
import { scene } from '../support/scene';

const PATH = '/app.git';

async function stage(config) {
  useFailingGit();
  const origin = await modelServer(({ authorization = 'guest' }) => authorization);
  const parts = await scene({ presets: ['git'], ...config }, { origin });
  const main = origin.commit();
  const repository = { refs: new Map([['refs/heads/main', { id: main }]]), readers: ['guest', 'ann', 'bob'] };
  origin.repositories[PATH] = repository;
  const as = (user, version) =>
    modelClient(parts.client, PATH, { version, headers: user ? { authorization: user } : {} });
  const explain = (url = origin.url + PATH) => parts.admin.get('/api/explain', { url });
  return { ...parts, repository, main, git: as(), as, explain };
}

const said = ({ steps }) => steps.map(({ text }) => text).join(' ');

test('equal fetches share a pack, whatever their agent, session, progress, order and coding', async () => {
  const { origin, repository, main, git } = await stage();
  const side = origin.commit(main);
  repository.refs.set('refs/heads/side', { id: side });
  const first = await git.post(message('command=fetch', 'agent=a', 1, `want ${main}`, `want ${side}`, 'done', 0));
  const again = message(
    'command=fetch',
    'agent=b',
    'session-id=1',
    'object-format=sha1',
    1,
    'no-progress',
    `want ${side}`,
    `want ${main}`,
    `want ${side}`,
    'done',
    0,
  );
  const second = await git.post(gzipSync(again), { 'content-encoding': 'gzip', expect: '100-continue' });
  expect(second).toHaveBody(first.body);
  expect([second.cacheStatus, second.headers['cache-control']]).toEqual([
    'ngcache; fwd=request; detail=authorised',
    'no-store',
  ]);
  expect(origin.downloads).toHaveLength(1);
});

test('a crowd of users costs one download, and the origin is asked about each', async () => {
  const { origin, repository, main, as } = await stage();
  const { open, opened } = gate();
  repository.readers = ['ann', 'bob'];
  origin.alter = (answer) => opened.then(() => answer);
  const users = ['ann', 'bob', 'eve', undefined, 'ann', 'bob'];
  const answers = Promise.all(users.map((user) => as(user).fetch({ wants: [main] })));
  await eventually(() =>
    expect(origin.requests.filter(({ lines }) => lines?.[0] === 'command=ls-refs')).toHaveLength(6),
  );
  open();
  expect((await answers).map(({ status, objects }) => objects?.length ?? status)).toEqual([2, 2, 404, 401, 2, 2]);
  expect(origin.downloads).toHaveLength(1);
});

test.each([
  ['breaks off', (answer) => answer.slice(0, -100)],
  ['is cut short before its flush', (answer) => `${answer.slice(0, 13 + 505)}0000`],
  ['ends in an error', (answer) => answer.slice(0, 13 + 505) + message('\x03out of memory')],
  ['fails its checksum', (answer) => `${answer.slice(0, 100)}wrong${answer.slice(105)}`],
  ['is an error', () => message('ERR busy')],
  ['comes from a shallow origin', (answer) => message('shallow-info', `shallow ${'1'.repeat(40)}`, 1) + answer],
])('a pack that %s reaches its client as it is, and is not stored', async (_, alter) => {
  const { origin, main, git } = await stage();
  let sent;
  origin.alter = (answer) => (sent = alter(answer));
  expect((await git.post(message('command=fetch', 1, `want ${main}`, 'done', 0))).text).toBe(sent);
  origin.alter = (answer) => answer;
  expect((await git.fetch({ wants: [main] })).objects).toHaveLength(2);
  expect(origin.downloads).toHaveLength(2);
});

test.each([
  ['want-ref', (want) => ['command=fetch', 1, want, 'want-ref refs/heads/main', 'done', 0]],
  ['deepen-not', (want) => ['command=fetch', 1, want, 'deepen-not v1', 'done', 0]],
  ['packfile-uris', (want) => ['command=fetch', 1, want, 'packfile-uris https', 'done', 0]],
  ['filter', (want) => ['command=fetch', 1, want, 'filter sparse:oid=main:paths', 'done', 0]],
  ['server-option', (want) => ['command=fetch', 'server-option=secret', 1, want, 'done', 0]],
  ['object-info', (want) => ['command=object-info', 1, want, 'done', 0]],
])('a request with %s is passed on, and explain says so', async (word, linesOf) => {
  const { origin, main, git, explain } = await stage();
  const lines = linesOf(`want ${main}`);
  for (const count of [1, 2]) {
    await git.post(message(...lines));
    expect(origin.requests).toHaveLength(count);
    expect(origin.lastRequest.lines).toEqual(lines.map((line) => (typeof line === 'number' ? '' : line)));
  }
  const { last } = await explain();
  expect([last.reason, said(last)]).toEqual(['not-understood', expect.stringContaining(`"${word}"`)]);
  expect(said(last)).not.toContain('secret');
});

test('clients are not offered the features that would keep their fetches from the cache', async () => {
  const { origin, git } = await stage();
  origin.features = 'shallow ref-in-want filter sideband-all packfile-uris';
  expect((await git.advertise()).text).toBe(message('version 2', 'ls-refs', 'fetch=shallow filter', 0));
});

test('without git, requests are passed on, and explain says so', async () => {
  const { origin, main, git, explain } = await stage();
  setVariable('PATH', temporaryDirectory());
  await git.list();
  for (const count of [1, 2])
    expect([(await git.fetch({ wants: [main] })).objects.length, origin.downloads.length]).toEqual([2, count]);
  const { last, now } = await explain();
  expect([last.reason, now.reason]).toEqual(['no-git', 'no-git']);
  expect(said((await explain(`${origin.url}${PATH}/info/refs?service=git-upload-pack`)).last)).toContain(
    'git is not installed',
  );
});

test('the entries are listed, explained and purged, and no request of a client reaches them', async () => {
  const { origin, client, admin, proxy, main, git, explain, logs } = await stage();
  const url = origin.url + PATH;
  await git.list();
  await git.fetch({ wants: [main] });
  await git.fetch({ wants: [main] });
  const keys = await eventually(async () => {
    const urls = await admin.urls({ prefix: url, sort: 'url' });
    expect(urls.map((key) => key.slice(url.length).replace(/\w{64}/, 'HASH'))).toEqual(
      ['pack-list', 'packs/full-HASH', 'refs'].map((name) => `#ngcache/git/${name}`),
    );
    return urls;
  });
  await eventually(() =>
    expect(logs.filter(({ method }) => method).map(({ reason }) => reason)).toEqual([
      'refs',
      'refs',
      'uri-miss',
      'authorised',
    ]),
  );
  const explanation = await explain();
  expect(explanation).toMatchObject({ stored: true, last: { reason: 'authorised' }, now: { reason: 'authorised' } });
  expect(said(explanation.now)).toContain('1 pack is stored');
  expect((await admin.get('/api/entry', { url: keys[1] })).variants).toHaveLength(1);

  await proxy.reload({ presets: [] });
  for (const key of keys)
    for (const spelling of [key, key.replace('#', '%23')]) expect((await client.get(spelling)).status).toBe(404);
  await proxy.reload({ presets: ['git'] });
  expect([await admin.purge({ url: keys[1] }), await admin.purge({ prefix: url })]).toEqual([1, 2]);
  await git.fetch({ wants: [main] });
  expect(origin.downloads).toHaveLength(2);
});

test('offline, listings are put together for any prefixes and either version', async () => {
  const { origin, proxy, repository, main, git, as } = await stage();
  const [side, tag] = [origin.commit(main), origin.tag(main)];
  repository.refs.set('refs/heads/gone', { id: main }).set('refs/tags/v1', { id: tag });
  await git.list();
  repository.refs.set('refs/heads/side', { id: side }).delete('refs/heads/gone');
  await git.list('refs/heads/');
  await proxy.restart({ cache: { offline: true } });
  const all = { 'refs/heads/main': main, 'refs/heads/side': side, 'refs/tags/v1': tag };
  expect([(await git.list()).refs, (await as('new token', 0).list()).refs]).toEqual([all, all]);
  expect((await git.list('refs/tags/')).text).toBe(message(`${tag} refs/tags/v1 peeled:${main}`, 0));
  expect((await git.post('0000')).status).toBe(200);
});

test('offline, a repository whose branches were never listed does not look empty', async () => {
  const { proxy, git } = await stage();
  await git.list('refs/tags/');
  await proxy.reload({ cache: { offline: true } });
  expect(await git.list('refs/heads/')).toMatchObject({ status: 504, text: expect.stringContaining('has no refs') });
});

test.each([2, 0])(
  'offline, an origin that lists refs to all and wants a login for objects still does, in version %i',
  async (version) => {
    const { proxy, repository, main, as } = await stage();
    Object.assign(repository, { readers: ['ann'], listsToAll: true });
    const clone = async () => {
      await as(undefined, version).list();
      const answers = [];
      for (const user of [undefined, 'ann']) answers.push(await as(user, version).fetch({ wants: [main] }));
      return answers.map(({ headers, objects }) => objects?.length ?? headers['www-authenticate']);
    };
    expect(await clone()).toEqual(['Basic realm="git"', 2]);
    await proxy.reload({ cache: { offline: true } });
    expect(await clone()).toEqual(['Basic realm="git"', 2]);
    expect((await as('eve', version).fetch({ wants: [main] })).objects).toBeUndefined();
  },
);

test('online, nothing stored stands in for an origin that is down', async () => {
  const { origin, main, git } = await stage();
  await git.list();
  await git.fetch({ wants: [main] });
  origin.stop();
  expect([(await git.list()).status, (await git.fetch({ wants: [main] })).status]).toEqual([502, 502]);
});

test('the list of packs keeps the start of its chain, until an assembled pack takes the place of a long one', () => {
  const listing = (packs) => packs.reduce((list, pack) => bounded([...list, pack]), []).map(({ name }) => name);
  const many = (count, kind) => Array.from({ length: count }, (_, name) => ({ name, ...kind }));
  const first = { name: 'first', wants: [], isFull: true };
  const assembled = (name) => ({ ...first, name, isAssembled: true });
  const afterBlobs = listing([first, ...many(300)]);
  expect([afterBlobs.length, afterBlobs[0], afterBlobs.at(-1)]).toEqual([256, 'first', 299]);
  expect(listing([first, ...many(40, { wants: [] }), ...['a', 'b', 'c', 'd'].map(assembled)])).toEqual(['a', 'c', 'd']);
});

test("an origin's messages to one client are not stored for the next", async () => {
  const { origin, main, as } = await stage();
  origin.alter = (answer) => answer.replace('packfile\n', `packfile\n${message("\x02ann's token expires soon")}`);
  await as('ann').fetch({ wants: [main] });
  const { text, objects } = await as('bob').fetch({ wants: [main] });
  expect([origin.downloads, objects.length, text.includes('token')]).toEqual([['ann'], 2, false]);
});

test.each(['', '00', '0009', 'junk\x02 and more'])(
  'messages are found in pieces of any size, before %j',
  async (end) => {
    const answer = (said) => `${message('NAK') + said + message('\x010006\x02', 1) + said + said}00040000${end}`;
    for (let size = 1; size < 70; size++) {
      const pieces = answer(message('\x02counting')).match(new RegExp(`[^]{1,${size}}`, 'g'));
      expect(String(await buffer(withoutMessages(pieces.map((piece) => Buffer.from(piece)))))).toBe(answer('0005\x01'));
    }
  },
);

test("a dumb server's refs are validated, and a change is seen at once", async () => {
  const { origin, git } = await stage();
  const statuses = [];
  let refs = 'first';
  origin.handles(({ headers }, response) => {
    statuses.push(headers['if-none-match'] === `"${refs}"` ? 304 : 200);
    response.writeHead(statuses.at(-1), { etag: `"${refs}"` }).end(refs);
  });
  for (refs of ['first', 'first', 'second', 'second'])
    expect(await git.advertise()).toMatchObject({ status: 200, text: refs });
  expect(statuses).toEqual([200, 304, 200, 304]);
});

test('offline, a client that was refused a listing does not get it in the other version', async () => {
  const { proxy, repository, as } = await stage();
  await as('ann').list();
  Object.assign(repository, { readers: [], listsToAll: true });
  await as('ann').list();
  await proxy.reload({ cache: { offline: true } });
  expect((await as('ann', 0).list()).refs).toBeUndefined();
});

test('the recorded HEAD moves with a listing of its branch', () => {
  const refsAt = (id) => [
    { name: 'HEAD', id, target: 'refs/heads/main' },
    { name: 'refs/heads/main', id },
  ];
  expect(withListing({ refs: refsAt('old') }, ['refs/heads/main'], refsAt('new').slice(1)).refs).toEqual(refsAt('new'));
  expect(withListing({ refs: refsAt('old') }, ['refs/tags/'], []).refs).toEqual(refsAt('old'));
});

test('a scratch repository that was left is removed, though its process ID is in use again', async () => {
  const directory = temporaryDirectory();
  const paths = [process.pid, process.ppid].flatMap((owner) =>
    ['before', 'active'].map((name) => join(directory, `ngcache-git-${owner}-${name}`)),
  );
  for (const path of paths) mkdirSync(path);
  for (const path of [paths[0], paths[2]]) utimesSync(path, 1, 1);
  const space = new ScratchSpace(() => 0);
  space.sweep(directory);
  await space.close();
  expect(paths.map((path) => existsSync(path))).toEqual([false, true, false, true]);
});

test('a scratch repository that is never left alone for long is replaced once it has many packs', async () => {
  const space = new ScratchSpace(() => 0);
  const afterTaking = async (packs) => {
    const used = await space.use('http://example.test/app.git', 'sha1', async (repository) => {
      for (let left = packs; left > 0; left--) repository.taken.add(`pack ${repository.taken.size}`);
      return repository;
    });
    await new Promise(setImmediate);
    return used;
  };
  const [first, second, third] = [await afterTaking(512), await afterTaking(1), await afterTaking(0)];
  await space.close();
  expect(second).toBe(first);
  expect(third.taken.size).toBe(0);
});

test('so is one that always has a client, who keeps it to the end', async () => {
  const space = new ScratchSpace(() => 0);
  const use = (work) => space.use('http://example.test/app.git', 'sha1', work);
  const [first, second, present] = await use(async (repository) => {
    while (repository.taken.size <= 512) repository.taken.add(`pack ${repository.taken.size}`);
    return [repository, await use(async (next) => next), await repository.present(['1'.repeat(40)])];
  });
  const third = await use(async (next) => next);
  await space.close();
  expect([second === first, third === second, present.size]).toEqual([false, true, 0]);
});

test('jobs beyond the limit wait in order, and one that gives up takes no place', async () => {
  const [limit, staying, leaving, started] = [new Limit(1), new AbortController(), new AbortController(), []];
  const leave = await limit.enter(staying.signal);
  const jobs = [staying, leaving, staying].map(({ signal }, index) =>
    limit.enter(signal).then((end) => (started.push(index), end()), String),
  );
  leaving.abort();
  await jobs[1];
  expect(started).toEqual([]);
  leave();
  await Promise.all(jobs);
  expect(started).toEqual([0, 2]);
});

test('an origin that breaks off when it is asked about a client still answers that client', async () => {
  const { origin, repository, main, git } = await stage();
  repository.refs.set('refs/heads/main', { id: origin.commit(main) });
  const { select } = origin;
  origin.select = (path, user, asked) => {
    if (asked.haves.length > 0) origin.server.closeAllConnections();
    return select(path, user, asked);
  };
  expect((await git.fetch({ wants: [main] })).objects).toHaveLength(2);
});
