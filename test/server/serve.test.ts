import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { afterTest, temporaryDirectory } from '../support/cleanup';
import { clientOf } from '../support/client';
import { eventually, gate } from '../support/eventually';
import { content, MiB, startOrigin } from '../support/origin';
import { launch, MAIN, ngcache, serve, writeConfig } from '../support/process';
import { FRESH } from '../support/scene';

test('the proxy says how to use it, logs JSON, and has its cache after a restart', async () => {
  const origin = await startOrigin();
  origin.replies(FRESH, 'one');
  const first = await serve(origin);
  expect(first.logs()[0].curl).toBe(`curl -x ${first.url} http://example.com/`);
  await first.client.get('/');
  expect(await first.stop()).toMatchObject({ code: 0, stderr: '' });
  expect(first.logs().find(({ msg }) => msg === 'request')).toMatchObject({
    method: 'GET',
    url: `${origin.url}/`,
    status: 200,
    bytes: 3,
    result: 'miss',
  });
  origin.stop();
  const second = await serve(origin, {}, { directory: first.directory });
  expect(await second.client.get('/')).toHaveBody('one');
});

test('SIGTERM stops accepting, lets a transfer finish, stores it and exits 0', async () => {
  const origin = await startOrigin();
  const body = content(2 * MiB);
  const rest = gate();
  origin.serves(body, { pace: (sent) => sent >= MiB && rest.opened });
  const proxy = await serve(origin);
  const download = await proxy.client.open('/');
  const exited = proxy.stop();
  await eventually(() =>
    expect(proxy.client.send('OPTIONS', '/', { 'max-forwards': 0 })).rejects.toThrow('ECONNREFUSED'),
  );
  rest.open();
  expect(await download.finish()).toHaveBody(body);
  expect((await exited).code).toBe(0);
  origin.stop();
  expect(await (await serve(origin, {}, { directory: proxy.directory })).client.get('/')).toHaveBody(body);
});

test('SIGTERM does not wait beyond timeouts.shutdown', async () => {
  const origin = await startOrigin();
  origin.serves(content(2 * MiB), { pace: (sent) => sent >= MiB && new Promise(() => {}) });
  const proxy = await serve(origin, { timeouts: { shutdown: '50ms' } });
  const download = await proxy.client.open('/');
  expect((await proxy.stop()).code).toBe(0);
  await expect(download.finish()).rejects.toThrow('cut');
});

test.each(['listen', 'admin-listen'])('a port that is taken is reported with the flag --%s', async (flag) => {
  const { port } = await startOrigin();
  const { code, stderr } = await ngcache(['--listen', '0', '--admin-listen', '0', `--${flag}`, String(port)]);
  expect(code).toBe(2);
  expect(stderr).toMatch(
    new RegExp(`^ngcache: Cannot listen on 127.0.0.1:${port}: port ${port} is already in use.*--${flag}\\.\n$`),
  );
});

test('flags override variables, which override the file, whose paths are relative to it', async () => {
  const cwd = temporaryDirectory();
  mkdirSync(join(cwd, 'etc'));
  writeConfig(join(cwd, 'etc'), { cache: { dir: 'from-file' } });
  const cases = [
    ['etc/from-file', [], {}],
    ['from-variable', [], { NGCACHE_CACHE_DIR: 'from-variable' }],
    ['from-flag', ['--cache-dir', 'from-flag'], { NGCACHE_CACHE_DIR: 'ignored' }],
  ];
  for (const [directory, flags, env] of cases) {
    const running = launch(process.execPath, [MAIN, '--config', 'etc/proxy.config.json', ...flags], { cwd, env });
    await eventually(() => expect(running.stdout).toContain('listening'));
    expect(existsSync(join(cwd, directory, 'index.sqlite'))).toBe(true);
  }
});

test('a bad configuration is refused with the file, the line, the key and the cause', async () => {
  const cwd = temporaryDirectory();
  writeFileSync(join(cwd, 'proxy.config.json'), '{\n  "cache": {\n    "maxSise": "1GB"\n  }\n}');
  expect(await ngcache([], { cwd })).toMatchObject({
    code: 2,
    stderr: 'ngcache: proxy.config.json:3: cache.maxSise: unknown key; did you mean "maxSize"?\n',
  });
});

test.each([
  [1, { format: 'json' }, ''],
  [2, { format: 'json' }, '2>&1'],
  [1, { format: 'squid' }, ''],
  [2, { format: 'squid' }, '2>&1'],
  [2, { file: 'pipe' }, ''],
])('SIGTERM ends %i process(es) whose log %j nobody reads %s', async (workers, log, redirection) => {
  const origin = await startOrigin();
  origin.replies(FRESH, 'one');
  const cwd = temporaryDirectory();
  const free = await startOrigin();
  await free.stop();
  writeConfig(cwd, { listen: free.port, workers, log });
  const script = `mkfifo pipe; exec "$0" "$1" 1<>pipe ${redirection}`;
  const { child } = launch('sh', ['-c', script, process.execPath, MAIN], { cwd });
  const client = clientOf(
    () => free.url,
    () => origin.url,
  );
  await eventually(() => client.get('/'));
  for (let count = 0; count < 40; count++) expect(await client.get(`/${'a'.repeat(4000)}`)).toHaveBody('one');
  child.kill('SIGTERM');
  await eventually(() => expect(child.exitCode).toBe(0));
});

/** A proxy whose start waits for its configuration, which is a named pipe. */
async function starting() {
  const cwd = temporaryDirectory();
  const file = join(cwd, 'proxy.config.json');
  execFileSync('mkfifo', [file]);
  const running = launch(process.execPath, [MAIN], { cwd, detached: true });
  const pipe = await open(file, 'w');
  afterTest(() => pipe.close());
  const goOn = async (config) => {
    rmSync(file);
    writeConfig(cwd, config);
    await pipe.writeFile(readFileSync(file));
    await pipe.close();
  };
  return Object.assign(running, { goOn });
}

test.each([1, 2])('SIGHUP to the group at any time in the start of %i process(es) is a reload', async (workers) => {
  const running = await starting();
  const hangUp = () => process.kill(-running.child.pid, 'SIGHUP');
  hangUp();
  await running.goOn({ workers });
  for (let count = 0; count < 20; count++, await delay(20)) hangUp();
  await eventually(() => expect(running.stdout).toMatch(/listening[^]*was reloaded/));
});

test.each(['SIGINT', 'SIGTERM'])('%s during the start is an orderly stop', async (signal) => {
  const running = await starting();
  running.child.kill(signal);
  await running.goOn();
  expect(await running.exited).toMatchObject({ code: 0, stderr: '' });
});

test('SIGTERM ends a start that waits for another host', async () => {
  const origin = await startOrigin();
  origin.handles(() => {});
  const cwd = temporaryDirectory();
  writeConfig(cwd, { rules: [{ include: `${origin.url}/rules.json` }] });
  const { child } = launch(process.execPath, [MAIN], { cwd });
  await eventually(() => expect(origin.requests).toHaveLength(1));
  child.kill('SIGTERM');
  await eventually(() => expect(child.exitCode).toBe(0), 8000);
});
