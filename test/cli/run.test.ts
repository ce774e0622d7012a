import { once } from 'node:events';
import { cpSync, existsSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { originCertificate } from '../support/certificates';
import { temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { content, MiB, startOrigin } from '../support/origin';
import { launch, MAIN, ngcache, ROOT, run, serve, succeeds } from '../support/process';
import { FRESH, scene } from '../support/scene';

const node = (script, ...args) => ['--', process.execPath, '-e', script, ...args];

/** Fetches its argument as a tool would: through a CONNECT to https_proxy, trusting NODE_EXTRA_CA_CERTS. */
const FETCH = `
  const { ProxyAgent, request } = require(${JSON.stringify(require.resolve('undici'))});
  request(process.argv[1], { dispatcher: new ProxyAgent(process.env.https_proxy) })
    .then(async ({ statusCode, body }) => console.log(statusCode, (await body.arrayBuffer()).byteLength));`;

async function secureOrigin() {
  const { tls, caFile } = await originCertificate();
  return { origin: await startOrigin({ tls }), options: { cwd: temporaryDirectory(), env: { SSL_CERT_FILE: caFile } } };
}

test('HTTPS is cached with no set-up: several at once, then from the cache, then offline', async () => {
  const { origin, options } = await secureOrigin();
  origin.serves(content(MiB));
  const fetch = (path, ...flags) => ngcache(['run', ...flags, ...node(FETCH, origin.url + path)], options);
  for (const cold of await Promise.all(['/a', '/b', '/c'].map((path) => fetch(path)))) {
    expect(cold).toMatchObject({
      code: 0,
      stdout: `200 ${MiB}\n`,
      stderr: 'ngcache: 0 of 1 requests from the cache, 0 B saved, 1 MiB downloaded\n',
    });
  }
  expect((await fetch('/a')).stderr).toBe('ngcache: 1 of 1 requests from the cache, 1 MiB saved, 0 B downloaded\n');
  origin.stop();
  expect((await fetch('/b', '--offline')).stdout).toBe(`200 ${MiB}\n`);
  expect(await fetch('/d', '--offline')).toMatchObject({
    stdout: expect.stringMatching(/^504/),
    stderr: expect.stringContaining('1 not available offline'),
  });
});

/** Returns the path of the command. */
function installIn(prefix) {
  const [from, to] = [ROOT, join(prefix, 'node_modules/ngcache')];
  const built = [
    'bundle.js',
    'packages',
    'cli/main.js',
    'cli/run/fetch-preload.js',
    'server/launch.js',
    'proxy/filters/import-file.js',
  ];
  for (const path of ['package.json', ...built.map((name) => `dist/${name}`)])
    cpSync(join(from, path), join(to, path), { recursive: true });
  symlinkSync(join(from, 'node_modules'), join(to, 'node_modules'));
  return join(to, 'dist/cli/main.js');
}

test('a command may remove ngcache, as npm ci does where that is a dependency', async () => {
  const { origin, options } = await secureOrigin();
  origin.replies(FRESH, 'one');
  const main = installIn(options.cwd);
  // With a CA that is there already, no certificate is made before the command starts.
  const ca = ['--set', `https.caDir=${dirname(options.env.SSL_CERT_FILE)}`];
  const script = 'rm -r node_modules && echo "$NODE_OPTIONS" > options && "$0" -e "$1" "$2"';
  const command = ['sh', '-c', script, process.execPath, FETCH, origin.url];
  const args = [main, 'run', ...ca, ...command];
  const env = { ...options.env, TMPDIR: temporaryDirectory() };
  expect(await succeeds(run(process.execPath, args, { ...options, env }))).toBe('200 3\n');
  expect(existsSync(join(options.cwd, 'node_modules'))).toBe(false);
  // As a process does that the command has left running.
  const NODE_OPTIONS = readFileSync(join(options.cwd, 'options'), 'utf8').trim();
  expect(await succeeds(run(process.execPath, ['-p', '1'], { env: { NODE_OPTIONS } }))).toBe('1\n');
});

test('a global installation that the command removes stays removed', async () => {
  const prefix = temporaryDirectory();
  await succeeds(run(process.execPath, [installIn(prefix), 'run', '--', 'rm', '-r', prefix]));
  expect(existsSync(prefix)).toBe(false);
});

test("the command keeps NO_PROXY and the system's roots, and the bundle is gone afterwards", async () => {
  const script = `const { env } = process; console.log(JSON.stringify({ ...env, roots: fs.readFileSync(env.SSL_CERT_FILE, 'utf8').split('BEGIN').length }))`;
  const seen = JSON.parse(
    await succeeds(
      ngcache(['run', ...node(script)], { env: { NO_PROXY: 'intranet.test', NPM_CONFIG_CAFILE: '/old' } }),
    ),
  );
  expect(seen).toMatchObject({
    NO_PROXY: 'intranet.test',
    HTTPS_PROXY: seen.http_proxy,
    GIT_SSL_CAINFO: seen.SSL_CERT_FILE,
    npm_config_cafile: seen.SSL_CERT_FILE,
  });
  expect([seen.no_proxy, seen.NPM_CONFIG_CAFILE, existsSync(seen.SSL_CERT_FILE)]).toEqual([
    undefined,
    undefined,
    false,
  ]);
  expect(seen.UV_THREADPOOL_SIZE).toBe(process.env.UV_THREADPOOL_SIZE);
  expect(seen.roots).toBeGreaterThan(100);
});

test('a proxy in the environment becomes the parent', async () => {
  const { origin, options } = await secureOrigin();
  const parent = await scene();
  origin.replies(FRESH, 'one');
  const env = { ...options.env, https_proxy: new URL(parent.proxy.url).host };
  expect((await ngcache(['run', ...node(FETCH, origin.url)], { env })).stdout).toBe('200 3\n');
  await eventually(() => expect(parent.logs).toMatchObject([{ method: 'CONNECT', url: origin.authority }]));
});

test('arguments, input, the exit code and signals pass through', async () => {
  const echo = await ngcache(
    ['run', ...node('console.log(process.argv[1], String(fs.readFileSync(0))); process.exit(7)', '$HOME; `x`')],
    { input: 'in' },
  );
  expect(echo).toMatchObject({ code: 7, stdout: '$HOME; `x` in\n' });
  expect(await ngcache(['run', 'no-such-command', '--offline'])).toMatchObject({
    code: 127,
    stderr: expect.stringContaining('no such command'),
  });
  for (const [handler, ending] of [
    ['', { signal: 'SIGTERM' }],
    ["process.on('SIGTERM', () => process.exit(3));", { code: 3 }],
  ]) {
    const running = launch(process.execPath, [
      MAIN,
      'run',
      ...node(`${handler} console.log('ready'); setTimeout(() => {}, 20000)`),
    ]);
    await eventually(() => expect(running.stdout).toBe('ready\n'));
    running.child.kill('SIGTERM');
    expect(await running.exited).toMatchObject(ending);
  }
});

test('signals for the process group arrive once, however closely they follow each other', async () => {
  const script = `for (const name of ['SIGINT', 'SIGQUIT', 'SIGUSR2']) process.on(name, () => console.log(name));
    process.on('SIGTERM', () => setImmediate(() => process.exit())); console.log('ready'); setTimeout(() => {}, 20000)`;
  const { child, exited } = launch(process.execPath, [MAIN, 'run', ...node(script)], { detached: true });
  await once(child.stdout, 'data');
  const signals = ['SIGINT', 'SIGQUIT', 'SIGUSR2'];
  for (const signal of signals) process.kill(-child.pid, signal);
  child.kill('SIGTERM');
  expect((await exited).stdout.trim().split('\n').slice(1).sort()).toEqual(signals);
});

test("serve trusts the system's roots", async () => {
  const { origin, options } = await secureOrigin();
  origin.replies(FRESH, 'one');
  const { client } = await serve(origin, {}, { env: options.env });
  expect(await client.get('/')).toHaveBody('one');
});

test('ngcache ca prints the path of a certificate and how to trust it', async () => {
  const [path, ...advice] = (await succeeds(ngcache(['ca']))).split('\n');
  expect(readFileSync(path, 'utf8')).toMatch(/^-----BEGIN CERTIFICATE/);
  expect(advice.join('\n')).toContain(`NODE_EXTRA_CA_CERTS=${path}`);
});
