import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { originCertificate } from '../support/certificates';
import { temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { lfsClient, oidOf, startLfs } from '../support/lfs';
import { fakeNetwork } from '../support/network';
import { content, KiB } from '../support/origin';
import { run, succeeds } from '../support/process';
import { startRedis } from '../support/redis';
import { scene } from '../support/scene';

const FILES = { 'a.bin': content(300 * KiB, 'a'), 'b.bin': content(2 * KiB, 'b') };
const OBJECTS = Object.values(FILES);
const OIDS = OBJECTS.map(oidOf).sort();
// git-lfs goes round a proxy to reach a loopback address.
const names = ['lfs.test', 'storage.test', 'cdn.test'];
const network = fakeNetwork(Object.fromEntries(names.map((name) => [name, '127.0.0.1'])));
const pointerTo = (bytes) =>
  `version https://git-lfs.github.com/spec/v1\noid sha256:${oidOf(bytes)}\nsize ${bytes.length}\n`;

/** A repository that has pointers and none of their objects. */
async function checkout(proxy, endpoint, user) {
  const cwd = temporaryDirectory();
  const settings = `
    [http] proxy = ${proxy.url}
    [lfs] url = ${endpoint}
    [lfs "transfer"] maxRetries = 1
    [remote "origin"] url = ${endpoint.replace('/info/lfs', '')}
    [credential] helper = "!echo username=${user}; echo password=secret #"
    [filter "lfs"] clean = git-lfs clean -- %f
    [filter "lfs"] process = git-lfs filter-process`;
  const env = { HOME: cwd, GIT_CONFIG_NOSYSTEM: '1', GIT_SSL_CAINFO: proxy.caFile };
  const sh = (script) => run('sh', ['-ec', script], { cwd, env });
  for (const [name, bytes] of Object.entries(FILES)) writeFileSync(join(cwd, name), pointerTo(bytes));
  writeFileSync(join(cwd, '.gitattributes'), '*.bin filter=lfs -text\n');
  await succeeds(sh('git init -q && git add . && git -c user.name=test -c user.email=t@example.test commit -qm files'));
  writeFileSync(join(cwd, '.gitconfig'), settings);
  const has = (name) => readFileSync(join(cwd, name)).equals(FILES[name]);
  return {
    cwd,
    sh,
    async pull() {
      await succeeds(sh('git lfs pull'));
      expect(Object.keys(FILES).filter((name) => !has(name))).toEqual([]);
    },
  };
}

test('git lfs pull downloads each object once however it is signed, and works offline for the same login', async () => {
  const { tls, caFile } = await originCertificate('lfs.test');
  const lfs = await startLfs({ tls, names });
  const config = { presets: ['git'], https: { intercept: ['lfs.test'] }, upstream: { ca: caFile } };
  const { proxy } = await scene(config, { origin: lfs.server, network });
  const pull = async (way, user) => (await checkout(proxy, lfs.endpoint(way), user)).pull();
  const ways = ['query', 'header', 'bearer', 'login'];
  for (const way of ways) {
    // The last asks for a login only at the download.
    const quirks = { refusesHead: way === 'query', grantsAll: way === 'login' };
    lfs.add(way, { way, objects: OBJECTS, readers: ['ann', 'bob', 'eve'], ...quirks });
  }
  for (const user of ['ann', 'bob']) await Promise.all(ways.map((way) => pull(way, user)));
  expect(lfs.downloads.sort()).toEqual(ways.flatMap(() => OIDS).sort());

  await proxy.restart({ cache: { offline: true } });
  await Promise.all([
    pull('login', 'bob'),
    expect(pull('query', 'eve')).rejects.toThrow(/ngcache is offline, and does not have this object/),
  ]);
});

test('git-lfs resumes a download, goes to the storage with an expired grant, and pushes and locks as ever', async () => {
  const lfs = await startLfs({ names });
  const clock = { now: () => Date.now() + 3_600_000 };
  const { proxy, logs } = await scene({ presets: ['git'] }, { origin: lfs.server, clock, network });
  const repository = lfs.add('app', { objects: OBJECTS, way: 'header' });
  const first = await checkout(proxy, lfs.endpoint('app'));
  const incomplete = join(first.cwd, '.git/lfs/incomplete');
  mkdirSync(incomplete, { recursive: true });
  writeFileSync(join(incomplete, `${oidOf(FILES['a.bin'])}.part`), FILES['a.bin'].subarray(0, 1000));
  await first.pull();
  await proxy.instance.engine.cache.settle();

  // Expired by the proxy's clock, and not by the client's.
  repository.action = { expires_at: new Date(clock.now() - 1000).toISOString() };
  await (await checkout(proxy, lfs.endpoint('app'))).pull();
  expect(lfs.downloads).toHaveLength(4);

  const empty = lfs.add('empty', {});
  await succeeds(first.sh(`git config lfs.url ${lfs.endpoint('empty')}; git lfs push --all origin; git lfs locks`));
  expect(empty.objects.map(oidOf).sort()).toEqual(OIDS);
  expect(lfs.others).toEqual(expect.arrayContaining(['PUT objects', 'POST verify', 'GET locks']));
  await eventually(() => expect(logs.filter(({ status }) => status === 206)).toHaveLength(1));
});

test('a fleet downloads an object once, and still asks about each login', async () => {
  const [lfs, redis] = [await startLfs(), await startRedis()];
  const [bytes] = OBJECTS;
  lfs.add('app', { objects: OBJECTS, readers: ['ann', 'bob'], way: 'login', grantsAll: true });
  const config = { presets: ['git'], cache: { redis: redis.url } };
  const one = await scene(config, { origin: lfs.server });
  const other = await scene(config, one);
  const pull = ({ client }, user) => lfsClient(client, lfs.endpoint('app'), user).pull(bytes);
  expect(await pull(one, 'ann')).toHaveBody(bytes);
  await one.proxy.instance.engine.cache.settle();
  expect((await pull(other, 'eve')).status).toBe(403);
  expect(await pull(other, 'bob')).toHaveBody(bytes);
  expect(lfs.downloads).toHaveLength(1);
});
