import { join } from 'node:path';
import { eventually } from '../support/eventually';
import { contentsOf, gitClient, gitIn, gitServer } from '../support/git';
import { KiB } from '../support/origin';
import { scene } from '../support/scene';

const OFFLINE = { cache: { offline: true } };

async function stage({ version = 2, format } = {}) {
  const origin = await gitServer();
  const parts = await scene({ presets: ['git'] }, { origin });
  const repository = origin.repository('team/app.git', format);
  const commits = [repository.commit(200 * KiB), repository.commit(100 * KiB)];
  repository.git('tag', '-am', 'old', 'v1');
  repository.git('branch', 'side');
  commits.push(repository.commit());
  repository.git('tag', '-am', 'new', 'v2');
  const settings = { 'protocol.version': version };
  const [user, direct] = [gitClient(() => parts.proxy.url, settings), gitClient(() => '', settings)];
  const known = new Map();
  /** Clones through the proxy, compares that with a clone without it, and gives the packs that the origin sent. */
  const clone = async (...options) => {
    origin.takePacks();
    const path = await user.clone(...options, repository.url);
    const packs = origin.takePacks();
    const state = options + repository.git('for-each-ref');
    if (!known.has(state))
      known.set(state, [contentsOf(await direct.clone(...options, repository.url)), origin.takePacks()]);
    const [contents, directPacks] = known.get(state);
    expect(contentsOf(path)).toEqual(contents);
    return { path, packs, directPacks };
  };
  return { ...parts, repository, commits, user, clone };
}

const sum = (sizes) => sizes.reduce((total, size) => total + size, 0);

describe.each([2, 0])('protocol version %i', (version) => {
  test('a first clone costs what it does without the proxy, and the same clone again nothing', async () => {
    const { clone } = await stage({ version });
    for (const options of version === 2 ? [['--depth=1'], ['--filter=blob:none'], []] : [['--depth=2'], []]) {
      const { packs, directPacks } = await clone(...options);
      expect(sum(packs)).toBeLessThanOrEqual(1.1 * sum(directPacks));
      expect((await clone(...options)).packs).toEqual([]);
    }
  });

  test('offline, one full clone answers clones and fetches of other forms, in either version', async () => {
    const { origin, proxy, repository, commits, user, clone } = await stage({ version });
    const { path: behind } = await clone();
    const newest = repository.commit();
    await clone();
    await proxy.restart(OFFLINE);
    for (const options of [['--depth=1', '--branch=v1'], ['--filter=blob:none']])
      expect((await clone(...options)).packs).toEqual([]);
    origin.stop();
    const shallow = await gitClient(() => proxy.url, { 'protocol.version': 2 - version }).clone(
      '--depth=1',
      repository.url,
    );
    await user.git('-C', behind, 'pull', '-q');
    expect(gitIn(behind, ['rev-parse', 'HEAD'])).toBe(newest);
    await user.git('-C', shallow, 'fetch', '-q', '--deepen=1');
    expect(contentsOf(shallow).history).toHaveLength(2);
    await user.git('-C', shallow, 'fetch', '-q', '--unshallow');
    expect(contentsOf(shallow).history).toHaveLength(4);
    for (const path of [behind, shallow]) gitIn(path, ['fsck', '--strict']);
    expect(await user.fetch(repository.url, commits[0])).toMatchObject({ code: 0 });
  });

  test('offline, a shallow clone does not pass for the whole history', async () => {
    const { proxy, repository, user, clone, logs } = await stage({ version });
    await clone('--depth=1');
    await proxy.restart(OFFLINE);
    await clone('--depth=1');
    expect((await user.attempt('clone', repository.url)).stderr).toContain('504');
    await eventually(() => expect(logs.map(({ reason }) => reason)).toContain('offline-miss'));
  });
});

test('a fetch of one commit ID is stored, and replays offline', async () => {
  const { origin, proxy, repository, commits, user } = await stage();
  const checkOut = async (id) => (await user.fetch(repository.url, '--no-tags', '--depth=1', id)).code;
  for (const id of [commits[0], commits[2]]) {
    expect([await checkOut(id), origin.takePacks().length]).toEqual([0, 1]);
    expect([await checkOut(id), origin.takePacks().length]).toEqual([0, 0]);
  }
  await proxy.restart(OFFLINE);
  expect([await checkOut(commits[0]), await checkOut(commits[2]), await checkOut(commits[1])]).toEqual([0, 0, 128]);
});

test('a clone after a commit, a tag or a force-push costs the difference, and has nothing that is gone', async () => {
  const { proxy, repository, clone, logs } = await stage();
  await clone();
  repository.commit();
  expect(sum((await clone()).packs)).toBeLessThan(KiB);
  await proxy.restart();
  repository.git('tag', '-am', 'late', 'v0', 'HEAD~3');
  expect(sum((await clone('--single-branch')).packs)).toBeLessThan(KiB);
  repository.git('reset', '-q', '--hard', 'HEAD~2');
  repository.git('tag', '-d', 'v2');
  repository.commit();
  repository.git('reflog', 'expire', '--expire=now', '--all');
  repository.git('gc', '-q', '--prune=now');
  expect(sum((await clone()).packs)).toBeLessThan(KiB);
  expect(logs.filter(({ level }) => level >= 40)).toEqual([]);
});

test('a SHA-256 repository is updated in one version and replayed in the other', async () => {
  const { proxy, repository, clone } = await stage({ version: 0, format: 'sha256' });
  await clone();
  const newest = repository.commit();
  expect(sum((await clone()).packs)).toBeLessThan(KiB);
  await proxy.reload(OFFLINE);
  expect(contentsOf(await gitClient(() => proxy.url).clone('--depth=1', repository.url)).history).toEqual([newest]);
});

test("a client's own fetch, however long its negotiation, brings a later offline clone up to date", async () => {
  const { proxy, repository, user, clone } = await stage();
  const { path } = await clone();
  for (let count = 0; count < 20; count++) gitIn(path, ['commit', '-q', '--allow-empty', '-m', 'local']);
  repository.commit();
  await user.git('-C', path, 'fetch', '-q');
  await proxy.restart(OFFLINE);
  await clone();
});

test('a push passes through and is seen at once', async () => {
  const { repository, user, clone } = await stage();
  const { path } = await clone();
  gitIn(path, ['commit', '-q', '--allow-empty', '-m', 'pushed']);
  await user.git('-C', path, 'push', '-q', 'origin', 'HEAD:side');
  expect(repository.git('rev-parse', 'side')).toBe(gitIn(path, ['rev-parse', 'HEAD']));
  await clone();
});

test('a submodule behind a redirect, and an empty repository, replay offline', async () => {
  const { origin, proxy, repository, user } = await stage();
  const [library, empty] = [origin.repository('library.git'), origin.repository('empty.git')];
  const pinned = library.commit();
  library.commit();
  origin.admit = ({ url }) =>
    url.startsWith('/old/') ? { status: 301, fields: { location: url.replace('old', 'library.git') } } : {};
  repository.git('config', '-f', '.gitmodules', 'submodule.library.path', 'library');
  repository.git('config', '-f', '.gitmodules', 'submodule.library.url', `${origin.url}/old`);
  repository.git('update-index', '--add', '--cacheinfo', `160000,${pinned},library`, '.gitmodules');
  repository.commit();
  const cloneBoth = async () => {
    const path = await user.clone('--recurse-submodules', repository.url);
    return [
      gitIn(join(path, 'library'), ['rev-parse', 'HEAD']),
      gitIn(await user.clone(empty.url), ['symbolic-ref', 'HEAD']),
    ];
  };
  expect(await cloneBoth()).toEqual([pinned, 'refs/heads/main']);
  await proxy.restart(OFFLINE);
  expect(await cloneBoth()).toEqual([pinned, 'refs/heads/main']);
});
