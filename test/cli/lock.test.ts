import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { load } from 'js-yaml';
import { LockFile } from '../../cli/run/lock-file';
import { BUCKET, startBucket } from '../support/bucket';
import { temporaryDirectory } from '../support/cleanup';
import { GIT_VARIABLES, gitServer } from '../support/git';
import { startOrigin } from '../support/origin';
import { MAIN, ngcache, ROOT, run, succeeds } from '../support/process';

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
/** Prints the body at each URL, and succeeds whatever comes. */
const FETCH = `
  const { port } = new URL(process.env.http_proxy);
  for (const path of process.argv.slice(1)) require('http').get({ host: '127.0.0.1', port, path, headers: { host: new URL(path).host } }, (r) => r.pipe(process.stdout));`;
const fetching = (...urls) => ['--', process.execPath, '-e', FETCH, ...urls];
const LOCK = ['--lock', 'ngcache.lock'];

async function project() {
  const [origin, cwd] = [await startOrigin(), temporaryDirectory()];
  const path = join(cwd, 'ngcache.lock');
  const url = `${origin.url}/a`;
  const text = `ngcache-lock 1\n${url} GET 200 size=3 sha256=${sha256('old')}\n`;
  const publish = (body) => origin.replies({ 'cache-control': 'no-cache', etag: `"${body}"` }, body);
  publish('old');
  return { origin, cwd, path, url, text, publish, cli: (...args) => ngcache(args, { cwd, env: GIT_VARIABLES }) };
}

test('run writes a lock, a failed command leaves it, and a frozen run fails though its command does not', async () => {
  const { origin, cwd, path, url, text, publish, cli } = await project();
  expect((await cli('run', ...LOCK, ...fetching(url))).stderr).toContain('locked 1 URL in ngcache.lock');
  expect(await cli('run', ...LOCK, '--', 'sh', '-c', 'exit 3')).toMatchObject({ code: 3 });
  expect(await cli('run', ...LOCK, '--', 'sh', '-c', 'kill $$')).toMatchObject({ signal: 'SIGTERM' });
  expect(readFileSync(path, 'utf8')).toBe(text);
  expect(readdirSync(cwd).filter((name) => name.startsWith('ngcache'))).toEqual(['ngcache.lock']);

  publish('new');
  writeFileSync(path, `\uFEFF${text.replaceAll('\n', '\r\n')}`);
  const { code, stderr } = await cli(
    'run',
    ...LOCK,
    '--frozen',
    '--cache-dir=empty',
    ...fetching(url, `${origin.url}/b`),
  );
  expect(stderr).toMatch(new RegExp(`GET ${url}: .*${sha256('old')}.*${sha256('new')}.*\n.*/b: it is not in the lock`));
  expect(code).toBe(1);
});

test.each([
  [undefined, true, '--frozen needs --lock'],
  ['ngcache.lock', true, 'ngcache.lock: cannot be read: no such file'],
  ['no/such', false, 'no/such: cannot be written: there is no directory'],
])('--lock %s with frozen %s is refused', (name, frozen, message) =>
  expect(LockFile.open({ lock: name && join(temporaryDirectory(), name), frozen })).rejects.toThrow(message),
);

test('a file that is not a lock is refused before the command starts', async () => {
  const cwd = temporaryDirectory();
  writeFileSync(join(cwd, 'package-lock.json'), '{}');
  const ended = await ngcache(['run', '--lock', 'package-lock.json', '--', 'touch', 'ran'], { cwd });
  expect(ended).toMatchObject({ code: 2, stderr: expect.stringContaining('it exists, and is not a lock file') });
  expect(existsSync(join(cwd, 'ran'))).toBe(false);
});

test('warm fetches a lock, and export writes just that, which replays beside a newer version', async () => {
  const { origin, path, url, text, publish, cli } = await project();
  const server = await gitServer();
  const repository = server.repository('app');
  const commit = repository.commit();
  const refs = [`HEAD id=${commit} target=refs/heads/main`, `refs/heads/main id=${commit}`];
  writeFileSync(path, text + refs.map((ref) => `${repository.url} git ${ref}\n`).join(''));
  repository.commit();
  expect(await cli('export', ...LOCK, 'a.warc')).toMatchObject({ code: 1, stderr: expect.stringContaining(url) });
  expect(await succeeds(cli('warm', ...LOCK))).toContain('2 in the cache');

  publish('new');
  for (const cache of [[], ['--cache-dir=inside']]) await succeeds(cli('warm', ...cache, url, `${origin.url}/other`));
  await succeeds(cli('export', ...LOCK, 'a.warc'));
  expect(readFileSync(join(path, '../a.warc'), 'latin1')).not.toMatch(/\/other|\r\n\r\nnew/);
  await succeeds(cli('import', '--cache-dir=inside', 'a.warc'));
  const changed = await cli('warm', ...LOCK, '--cache-dir=empty', '--host', origin.authority);
  expect(changed).toMatchObject({ code: 1, stdout: expect.stringContaining(sha256('new')) });

  origin.stop();
  server.stop();
  const script = `git clone -q ${repository.url} && git -C app rev-parse HEAD && "$@"`;
  const build = ['--', 'sh', '-c', script, 'sh', ...fetching(url).slice(1)];
  expect(await succeeds(cli('run', ...LOCK, '--frozen', '--offline', '--cache-dir=inside', ...build))).toBe(
    `${commit}\nold`,
  );
});

describe('the example for', () => {
  const example = (name) => load(readFileSync(join(ROOT, 'examples', name), 'utf8'));

  function github(isTrusted) {
    const { inputs, runs } = example('github-action/action.yml');
    const [{ run: script, shell, env }] = runs.steps;
    const values = {
      'inputs.run': 'npm ci',
      'inputs.bucket': BUCKET,
      'inputs.lock': inputs.lock.default,
      "startsWith(github.event_name, 'pull_request')": String(!isTrusted),
    };
    const variables = Object.entries(env).map(([name, text]) => [name, values[/^\$\{\{ (.*) \}\}$/.exec(text)[1]]]);
    return { shell, script, env: Object.fromEntries(variables) };
  }

  function gitlab(isTrusted) {
    const { variables, script } = example('gitlab-ci.yml').install;
    expect(Object.keys(variables)).toEqual(['NGCACHE_CACHE_BUCKET']);
    const env = { NGCACHE_CACHE_BUCKET: BUCKET, CI_COMMIT_REF_PROTECTED: String(isTrusted) };
    return { shell: 'sh', script: script.join('\n'), env };
  }

  test.each([
    ['GitHub', github],
    ['GitLab', gitlab],
  ])('%s fills the bucket from trusted builds alone, and gives a fresh runner the locked bytes', async (_, jobFor) => {
    const { cwd, path, url, text, publish } = await project();
    const bucket = await startBucket();
    writeFileSync(path, text);
    mkdirSync(join(cwd, 'bin'));
    // The build is a stand-in for npm, which the tool matrix runs.
    const programs = { ngcache: `'${MAIN}' "$@"`, npm: `-e "$FETCH" ${url}` };
    for (const [name, args] of Object.entries(programs))
      writeFileSync(join(cwd, 'bin', name), `#!/bin/sh\nexec '${process.execPath}' ${args}\n`, { mode: 0o755 });
    const onFreshRunner = ({ shell, script, env }) => {
      const PATH = join(cwd, 'bin') + delimiter + process.env.PATH;
      const machine = { PATH, FETCH, NGCACHE_CACHE_DIR: temporaryDirectory(), NGCACHE_TIMEOUTS_BUCKET: '60s' };
      return succeeds(run(shell, ['-ec', script], { cwd, env: { ...bucket.env, ...machine, ...env } }));
    };
    expect([await onFreshRunner(jobFor(false)), bucket.names()]).toEqual(['old', []]);
    expect(await onFreshRunner(jobFor(true))).toBe('old');
    publish('new');
    expect(await onFreshRunner(jobFor(false))).toBe('old');
  });
});
