import { appendFileSync, rmSync, statfsSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../support/origin';
import { launch, MAIN, run, serve, succeeds } from '../support/process';

test('on a disk that really fills, traffic flows with right bytes, and caching resumes when there is room', async () => {
  const origin = await startOrigin();
  const dir = temporaryDirectory();
  const bodyOf = (path) => content(path.endsWith('5') ? MiB : 60 * KiB, path);
  origin.handles((request, response) => file(origin, bodyOf(request.url))(request, response));
  // The small file system exists only in the proxy's own mount namespace.
  const wrapper = [
    'unshare',
    '--map-root-user',
    '--mount',
    'sh',
    '-c',
    `mount -t tmpfs -o size=32m none ${dir} && head -c 28M /dev/zero >${dir}/ballast && exec "$@"`,
    'sh',
  ];
  const { client, admin, child, logs } = await serve(origin, { cache: { dir, memorySize: 0 } }, { wrapper });
  for (let number = 0; number < 120; number++)
    expect(await client.get(`/${number % 60}`)).toHaveBody(bodyOf(`/${number % 60}`));
  await admin.stats();
  // The state itself comes and goes, since a small write may still fit.
  await eventually(() => expect(logs().find(({ msg }) => /store is failing/.test(msg)).cause).toMatch(/space|full/i));
  rmSync(`/proc/${child.pid}/root${dir}/ballast`);
  await eventually(async () => expect((await client.get('/new')).cacheStatus).toContain('hit'));
});

/** A small file system in a mount namespace that lasts for the test, with a proxy that has filled it. */
async function fullDisk(sizeOf) {
  const origin = await startOrigin();
  const [dir, directory] = [temporaryDirectory(), temporaryDirectory()];
  const bodyOf = (path) => content(sizeOf(Number(path.split('/').at(-1))), path);
  origin.handles((request, response) => file(origin, bodyOf(request.url))(request, response));
  const script = `mount -t tmpfs -o size=8m none ${dir} && echo mounted && exec sleep 600`;
  const holder = launch('unshare', ['--map-root-user', '--mount', 'sh', '-c', script]);
  await eventually(() => expect(holder.stdout).toContain('mounted'));
  const wrapper = [
    'nsenter',
    `--target=${holder.child.pid}`,
    '--user',
    '--mount',
    '--preserve-credentials',
    `--wd=${directory}`,
  ];
  const seen = `/proc/${holder.child.pid}/root${dir}`;
  const start = () => serve(origin, { cache: { dir, memorySize: 0 }, log: { access: false } }, { wrapper, directory });
  const proxy = await start();
  for (let number = 0; (await proxy.admin.stats()).store.failure === null;) {
    const paths = Array.from({ length: 20 }, () => `/${number % 2 ? 'odd' : 'even'}/${number++}`);
    for (const path of paths) expect(await proxy.client.get(path)).toHaveBody(bodyOf(path));
  }
  return {
    stored: (await proxy.admin.stats()).store.bytes,
    origin,
    proxy,
    start,
    /** Another program takes the last byte. */
    fill: () => expect(() => appendFileSync(join(seen, 'ballast'), Buffer.alloc(9 * MiB))).toThrow(/ENOSPC/),
    free: () => statfsSync(seen).bavail * statfsSync(seen).bsize,
    command: (...args) => succeeds(run(wrapper[0], [...wrapper.slice(1), process.execPath, MAIN, ...args, '--json'])),
  };
}

const resumes = ({ client }) =>
  eventually(async () => expect((await client.get('/new/1')).cacheStatus).toContain('hit'));

describe.each([
  ['small bodies', () => 12 * KiB],
  ['small and large bodies', (number) => (number % 10 === 5 ? 300 * KiB : 12 * KiB)],
])('on a disk that is full of %s', (_, sizeOf) => {
  test('purges work through the admin API, and caching resumes', async () => {
    const { origin, proxy, fill, free, stored } = await fullDisk(sizeOf);
    fill();
    expect(await proxy.admin.purge({ url: `${origin.url}/even/0` })).toBe(1);
    fill();
    expect(await proxy.admin.purge({ prefix: `${origin.url}/odd/` })).toBeGreaterThan(20);
    expect(free()).toBeGreaterThan(stored / 5);
    expect((await proxy.client.get('/even/2')).cacheStatus).toContain('hit');
    fill();
    expect(await proxy.admin.purge({ all: true })).toBeGreaterThan(20);
    expect(await proxy.admin.urls()).toEqual([]);
    await resumes(proxy);
  });

  test.each(['SIGTERM', 'SIGKILL'])('after %s, the command purges and the proxy starts', async (signal) => {
    const { origin, proxy, start, fill, free, stored, command } = await fullDisk(sizeOf);
    await proxy.stop(signal);
    fill();
    expect(JSON.parse(await command('purge', `${origin.url}/even/0`))).toEqual({ purged: 1 });
    fill();
    const again = await start();
    expect((await again.client.get('/even/2')).cacheStatus).toContain('hit');
    await again.stop();
    fill();
    expect(JSON.parse(await command('purge', '--all')).purged).toBeGreaterThan(40);
    expect(free()).toBeGreaterThan(0.8 * stored);
    await resumes(await start());
  });
});
