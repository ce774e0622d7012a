import fc from 'fast-check';
import { runCleanups } from '../../support/cleanup';
import { modelClient, modelServer } from '../../support/git-model';
import { scene } from '../../support/scene';

// Online, a client gets exactly what the origin would give it now. Offline, it gets no ref and no object that the
// origin did not allow its own credentials or an anonymous client, at that URL, since it last turned them away.

const USERS = ['guest', 'ann', 'bob'];
const PATHS = ['/app.git', '/fork.git'];

const user = fc.constantFrom(...USERS);
const path = fc.oneof({ weight: 4, arbitrary: fc.constant(PATHS[0]) }, { weight: 1, arbitrary: fc.constant(PATHS[1]) });
const access = {
  readers: fc.constantFrom(USERS, ['ann', 'bob'], ['ann']),
  listsToAll: fc.constantFrom(false, false, true),
};
const visit = fc.record({
  user,
  path,
  version: fc.constantFrom(2, 2, 0),
  /** Without it, a clone. With it, any object of the server's, whoever's it is. */
  pick: fc.option(fc.nat(20), { nil: undefined, freq: 2 }),
  has: fc.option(fc.nat(20), { nil: undefined, freq: 2 }),
  isShallow: fc.constantFrom(false, false, true),
  includesTags: fc.constantFrom(true, true, false),
});
const change = fc.record({
  path,
  change: fc.constantFrom('commit', 'force-push', 'secret commit', 'tag', 'secret tag', 'remove tags', 'access'),
  ...access,
});
const visits = fc.array(visit, { minLength: 1, maxLength: 2 });
const scenario = fc.record({
  carrier: fc.constantFrom('authorization', 'cookie', 'x-namespace'),
  start: fc.record(access),
  online: fc.array(fc.oneof({ weight: 3, arbitrary: visits }, { weight: 1, arbitrary: change }), {
    minLength: 8,
    maxLength: 12,
  }),
  offline: fc.array(visit, { minLength: 3, maxLength: 4 }),
});

/** So few are drawn that they may have no shared, assembled or replayed pack among them. */
const clone = (user) => ({ user, path: PATHS[0], version: 2, includesTags: true });
const PLAIN = {
  carrier: 'authorization',
  start: { readers: ['ann', 'bob'] },
  online: [
    [clone('ann')],
    [clone('bob')],
    { path: PATHS[0], change: 'remove tags' },
    [clone('guest')],
    [{ ...clone('ann'), pick: 2 }],
    [{ ...clone('bob'), pick: 2 }],
  ],
  offline: [clone('bob'), { ...clone('bob'), pick: 2 }, { ...clone('bob'), pick: 0 }],
};
/** Both want the same commit: first without tags, and then with tags of which one is secret. */
const both = (includesTags) => ['ann', 'bob'].map((user) => [{ ...clone(user), pick: 1, includesTags }]);
const SHARED = { ...PLAIN, online: [...both(false), { path: PATHS[0], change: 'tag' }, ...both(true)], offline: [] };

function apply(origin, { path, change, readers, listsToAll }) {
  const { refs } = origin.repositories[path];
  const main = refs.get('refs/heads/main').id;
  const onlyFor = change.startsWith('secret') ? 'ann' : undefined;
  if (change === 'access') Object.assign(origin.repositories[path], { readers, listsToAll });
  else if (change === 'remove tags') [...refs.keys()].forEach((name) => name.includes('tags') && refs.delete(name));
  else if (change.endsWith('tag')) refs.set(`refs/tags/${origin.ids().length}`, { id: origin.tag(main), onlyFor });
  else if (onlyFor) refs.set('refs/heads/secret', { id: origin.commit(main), onlyFor });
  else refs.set('refs/heads/main', { id: origin.commit(change === 'commit' ? main : origin.ids()[0]) });
}

async function play({ carrier, start, online, offline }, tally) {
  const origin = await modelServer((headers) => headers[carrier]?.slice('user='.length) ?? 'guest');
  const { client, proxy } = await scene({ presets: ['git'] }, { origin });
  const main = origin.commit(origin.commit());
  for (const path of PATHS)
    origin.repositories[path] = { refs: new Map([['refs/heads/main', { id: main }]]), ...start };
  for (const change of ['secret commit', 'secret tag']) apply(origin, { path: PATHS[0], change });
  /** By user and path: the objects, and the refs as "name ID", that they may have offline. */
  const shown = Object.fromEntries(USERS.flatMap((user) => PATHS.map((path) => [user + path, new Set()])));

  const ask = async ({ user, path, version, pick, has, ...manner }) => {
    const git = modelClient(client, path, { version, headers: user === 'guest' ? {} : { [carrier]: `user=${user}` } });
    const { refs = {} } = await git.list();
    const any = (index) => [origin.ids()[index % origin.ids().length]];
    const branches = Object.keys(refs).flatMap((name) => (name.includes('heads') ? refs[name] : []));
    const wants = pick === undefined && branches.length > 0 ? branches : any(pick ?? 0);
    const asked = {
      ...manner,
      wants,
      haves: has === undefined || manner.isShallow || pick === undefined ? [] : any(has),
    };
    return { asked, refs: Object.entries(refs).map((pair) => pair.join(' ')), ...(await git.fetch(asked)) };
  };

  const visitOnline = async (visit) => {
    const { user, path } = visit;
    const { asked, refs, objects, cacheStatus } = await ask(visit);
    expect(objects).toEqual(origin.select(path, user, asked));
    const allowed = origin.allowed(path, user);
    if (allowed.size === 0 && !origin.repositories[path].listsToAll) shown[user + path].clear();
    for (const item of [...refs, ...allowed]) shown[user + path].add(item);
    if (!objects) tally.refusals++;
    if (cacheStatus.includes('detail=assembled')) tally.assembled++;
    if (cacheStatus.includes('detail=authorised') && !origin.downloads.includes(user)) tally.shared++;
  };

  for (const step of online) await (Array.isArray(step) ? Promise.all(step.map(visitOnline)) : apply(origin, step));
  await proxy.reload({ cache: { offline: true } });
  for (const visit of [
    ...offline,
    ...online
      .flat()
      .filter(({ user }) => user)
      .slice(-2),
  ]) {
    const { refs, objects = [] } = await ask(visit);
    const mayHave = (item) => shown[visit.user + visit.path].has(item) || shown[`guest${visit.path}`].has(item);
    expect([...refs, ...objects].filter((item) => !mayHave(item))).toEqual([]);
    tally[objects.length > 0 ? 'replays' : 'offlineRefusals']++;
  }
}

/** Resolves to counts, by which to tell that the proxy did not satisfy the oracle by storing nothing. */
export async function checkGitSharing(share, prepare = () => {}) {
  const tally = { shared: 0, assembled: 0, refusals: 0, replays: 0, offlineRefusals: 0 };
  const numRuns = Math.ceil(fc.readConfigureGlobal().numRuns * share);
  const property = fc.asyncProperty(scenario, (drawn) => play(drawn, tally));
  await fc.assert(property.beforeEach(prepare).afterEach(runCleanups), {
    numRuns: numRuns + 2,
    examples: [[PLAIN], [SHARED]],
    interruptAfterTimeLimit: (numRuns + 2) * 20_000,
    markInterruptAsFailure: true,
    includeErrorInReport: true,
  });
  return tally;
}
