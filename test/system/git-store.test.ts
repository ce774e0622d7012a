import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { gitClient, gitIn, gitServer, login } from '../support/git';
import { modelClient, modelServer } from '../support/git-model';
import { KiB } from '../support/origin';
import { ngcache, serve, succeeds } from '../support/process';
import { startRedis } from '../support/redis';
import { scene } from '../support/scene';

const PRESET = { presets: ['git'] };

async function published() {
  const origin = await gitServer();
  const repository = origin.repository('app.git');
  repository.commit(400 * KiB);
  return { origin, repository };
}

/** A repository on the server that needs no git. `advance` commits, and gives the objects of a clone. */
async function modelled() {
  const origin = await modelServer();
  const refs = new Map();
  origin.repositories['/app.git'] = { refs, readers: ['guest'] };
  const advance = () => {
    const wants = [origin.commit(refs.get('refs/heads/main')?.id)];
    refs.set('refs/heads/main', { id: wants[0] });
    return { wants, objects: origin.select('/app.git', 'guest', { wants }) };
  };
  /** How many packs the origin has sent to a client that had nothing. */
  const fullDownloads = () =>
    origin.requests.filter(({ lines }) => lines?.includes('done') && !lines.some((line) => line.startsWith('have ')))
      .length;
  return { origin, advance, fullDownloads };
}

const listed = (admin, kind) => eventually(async () => expect(await admin.urls({ q: kind })).not.toEqual([]));

test('twenty clones across workers cost one download, also after a commit; a kill loses nothing and leaves nothing', async () => {
  const { origin, advance, fullDownloads } = await modelled();
  const [directory, scratch] = [temporaryDirectory(), temporaryDirectory()];
  const start = (workers) => serve(origin, { ...PRESET, workers }, { directory, env: { TMPDIR: scratch } });
  const repositories = () => readdirSync(scratch).filter((name) => name.startsWith('ngcache-git-'));
  let proxy = await start(2);
  const cloneAll = async (count, { wants, objects }) => {
    const answers = await Promise.all(
      Array.from({ length: count }, () => modelClient(proxy.client, '/app.git').fetch({ wants })),
    );
    expect(answers.map((answer) => answer.objects)).toEqual(Array(count).fill(objects));
  };
  await cloneAll(20, advance());
  await listed(proxy.admin, 'pack-list');
  await cloneAll(20, advance());
  expect([origin.downloads.length, fullDownloads()]).toEqual([2, 1]);
  await proxy.stop();
  expect(repositories()).toEqual([]);

  proxy = await start(1);
  await cloneAll(1, advance());
  await proxy.stop('SIGKILL');
  const [left] = repositories();
  expect(left).toBeDefined();
  proxy = await start(1);
  await cloneAll(1, advance());
  await eventually(() => expect(repositories()).not.toContain(left));
  expect(fullDownloads()).toBe(1);
});

test('a run of commits keeps few copies of the repository, and outlives the loss of any pack', async () => {
  const { origin, advance, fullDownloads } = await modelled();
  const { client, admin, proxy } = await scene(PRESET, { origin });
  const clone = async ({ wants, objects }) =>
    expect((await modelClient(client, '/app.git').fetch({ wants })).objects).toEqual(objects);
  for (let count = 0; count < 5; count++) await clone(advance());
  await proxy.restart();
  // The first, and the two newest.
  expect(await admin.urls({ q: 'packs/full' })).toHaveLength(3);
  for (const url of await admin.urls({ q: 'packs/update' })) await admin.purge({ url });
  await clone(advance());
  expect(fullDownloads()).toBe(1);
  await proxy.restart();
  for (const url of await admin.urls({ q: 'packs/full' })) await admin.purge({ url });
  await clone(advance());
  expect(fullDownloads()).toBe(2);
});

test('other machines get the packs from Redis, and only the difference from the origin', async () => {
  const [{ origin, repository }, redis] = await Promise.all([published(), startRedis()]);
  const cloneOnNewMachine = async (user) => {
    const { proxy } = await scene({ ...PRESET, cache: { redis: redis.url } }, { origin });
    await gitClient(() => proxy.url, { 'http.extraHeader': `Authorization: ${login(user)}` }).clone(repository.url);
    await proxy.instance.close(0);
    return origin.takePacks().map((size) => (size < KiB ? 'difference' : 'whole'));
  };
  expect([await cloneOnNewMachine('ann'), await cloneOnNewMachine('bob')]).toEqual([['whole'], []]);
  repository.commit();
  expect(await cloneOnNewMachine('cy')).toEqual(['difference']);
});

test('a pack that is too large to keep still reaches its client', async () => {
  const { origin, repository } = await published();
  const { proxy, admin } = await scene({ ...PRESET, cache: { maxObjectSize: '300KiB' } }, { origin });
  await gitClient(() => proxy.url).clone(repository.url);
  expect((await admin.get('/api/explain', { url: repository.url })).last.notStored).toBe('too-large');
  expect(await admin.urls({ q: 'packs/' })).toEqual([]);
});

test('an export takes a public repository to another machine, and nothing of a private one', async () => {
  const { origin, repository } = await published();
  const secret = origin.repository('secret.git');
  secret.commit();
  const [here, there] = [
    await scene(PRESET, { origin }),
    await scene({ ...PRESET, cache: { offline: true } }, { origin }),
  ];
  const member = gitClient(() => here.proxy.url, { 'http.extraHeader': `Authorization: ${login('ann')}` });
  await Promise.all([member.clone(secret.url), member.clone(repository.url)]);
  await gitClient(() => here.proxy.url).clone(repository.url);
  const archive = join(temporaryDirectory(), 'cache.warc');
  await here.proxy.restart({}, () => succeeds(ngcache(['export', archive, '--cache-dir', here.proxy.cacheDirectory])));
  await there.proxy.restart({}, () =>
    succeeds(ngcache(['import', archive, '--cache-dir', there.proxy.cacheDirectory])),
  );
  expect(await there.admin.urls({ q: 'secret' })).toEqual([]);
  const path = await gitClient(() => there.proxy.url).clone('--depth=1', repository.url);
  expect(gitIn(path, ['rev-parse', 'HEAD'])).toBe(repository.git('rev-parse', 'HEAD'));
});
