import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { eventually } from '../support/eventually';
import { content, file, MiB, startOrigin } from '../support/origin';
import { launch, MAIN, ngcache, serve, succeeds, writeConfig } from '../support/process';
import { bodyFilesIn, FRESH } from '../support/scene';

const ESCAPE = '\x9b31m';

async function site() {
  const origin = await startOrigin();
  origin.handles((request, response) => {
    if (request.url === '/large') return file(origin, content(MiB))(request, response);
    if (request.url === '/moved') return response.writeHead(302, { location: '/a' }).end();
    const fields = request.url === '/own' ? { 'cache-control': 'private' } : FRESH;
    response.writeHead(request.url === '/gone' ? 404 : 200, { ...fields, 'x-odd': ESCAPE }).end('one');
  });
  return origin;
}

/** With the configuration naming the port that the admin listener got. */
async function running(origin, config = {}) {
  const proxy = await serve(origin, config);
  writeConfig(proxy.directory, { ...config, admin: { ...config.admin, listen: new URL(proxy.adminUrl).host } });
  return proxy;
}

test.each(['running', 'not running'])(
  'the commands work with the proxy %s',
  async (state) => {
    const origin = await site();
    const proxy = await running(origin, { admin: { token: 'sesame' } });
    if (state === 'not running') await proxy.stop();
    const cli = (...args) => ngcache(args, { cwd: proxy.directory });
    const json = async (...args) => JSON.parse(await succeeds(cli(...args, '--json')));
    writeFileSync(
      join(proxy.directory, 'urls'),
      `\ufeff# a list\r\n${origin.url}/moved\r\n\r\n${origin.url}/large  # big\r\n${origin.url}/own\r\n`,
    );

    expect(await cli('warm', 'urls', `${origin.url}/gone`)).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('4 URLs: 2 in the cache, 1 not stored, 1 failed'),
    });
    expect(await json('status')).toMatchObject({ running: state === 'running', store: { entries: 3 } });
    expect(await succeeds(cli('ls', '--sort', 'size', '--limit', '1'))).toMatch(
      /^STATUS +SIZE +HITS +STATE +URL\n200 +1 MiB +0 +fresh .*\/large\n$/,
    );
    const shown = await succeeds(cli('show', `${origin.url}/a`));
    expect(shown).toContain('x-odd: \\u009b31m');
    expect(await succeeds(cli('show', `${origin.url}/a`, '--body'))).toBe('one');
    expect(await succeeds(cli('explain', `${origin.url}/own`))).toMatch(
      /not stored[^]*RFC 9111 §5.2.2.7[^]*cache-control: private/,
    );
    expect((await json('explain', '--fetch', `${origin.url}/new`)).now.reason).toBe('fresh');
    expect(await json('purge', `${origin.url}/a`)).toEqual({ purged: 1 });
    expect(await cli('show', `${origin.url}/a`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('is not in the cache'),
    });

    expect(await json('verify')).toMatchObject({ entries: 3, bytes: MiB + 6, damaged: [] });
    writeFileSync(bodyFilesIn(proxy.cacheDirectory)[0], content(MiB, 'other'));
    expect(await cli('verify')).toMatchObject({
      code: 1,
      stdout: expect.stringContaining(`damaged, removed: ${origin.url}/large`),
    });
    expect((await json('ls')).entries).toHaveLength(2);
  },
  60_000,
);

test('tail follows the traffic, and says when there is no proxy', async () => {
  const origin = await site();
  const proxy = await running(origin);
  const tail = launch(process.execPath, [MAIN, 'tail'], { cwd: proxy.directory });
  await eventually(() => expect(tail.stderr).toContain('showing the traffic'));
  await proxy.client.get('/own?token=hunter2');
  await eventually(() => expect(tail.stdout).toMatch(/^MISS +200 GET .*\/own\?token=\[hidden\]/));
  await proxy.stop();
  expect((await tail.exited).code).toBe(0);
  expect(await ngcache(['tail'], { cwd: proxy.directory })).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('no proxy is running'),
  });
});

test('looking into a cache with a smaller size limit than it was filled with evicts nothing', async () => {
  const origin = await site();
  const cwd = temporaryDirectory();
  writeConfig(cwd);
  await succeeds(ngcache(['warm', `${origin.url}/large`], { cwd }));
  for (const round of [1, 2])
    expect([round, await succeeds(ngcache(['ls', '--max-size', '1MB'], { cwd }))]).toEqual([
      round,
      expect.stringContaining('/large'),
    ]);
});

test('config prints settings that can be read again, with secrets hidden', async () => {
  const cwd = temporaryDirectory();
  const rules = [{ match: { url: 'a.test' }, ttl: '90m', requestFields: { 'X-Own': 'hunter2' } }];
  writeConfig(cwd, {
    admin: { token: 'hunter2' },
    upstream: { proxy: 'http://me:hunter2@parent.test:8080' },
    cache: { maxSize: '2 gb' },
    rules,
  });
  const printed = await succeeds(ngcache(['config'], { cwd }));
  expect(printed).not.toContain('hunter2');
  expect(JSON.parse(printed)).toMatchObject({
    cache: { maxSize: '2GB', maxObjectSize: '1GB' },
    rules: [{ ttl: '90min' }],
    timeouts: { connect: '15s' },
  });
  writeFileSync(join(cwd, 'proxy.config.json'), printed);
  expect(await succeeds(ngcache(['config'], { cwd }))).toBe(readFileSync(join(cwd, 'proxy.config.json'), 'utf8'));
});

test.each([
  [['stauts'], 'did you mean "status"'],
  [['purge'], 'exactly one'],
  [['show', 'example.test'], 'not an absolute'],
  [['ls', '--sort', 'colour'], 'sort: expected one of'],
  [['warm', 'missing.txt'], 'missing.txt: cannot be read'],
  [['ls', '--max-size', '2,5GB'], '--max-size: cache.maxSize:'],
  [['--config', 'missing.json'], 'missing.json: cannot be read'],
])('%j is refused with exit code 2', async (args, cause) => {
  expect(await ngcache(args, { env: { NGCACHE_ADMIN_LISTEN: 'null' } })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(cause),
  });
});

test('bench measures a running proxy or a private one, and does not take misses for hits', async () => {
  const bench = (...flags) => ngcache(['bench', '--seconds', '0.1', '--connections', '2', '--json', ...flags]);
  const { loads } = JSON.parse(await succeeds(bench()));
  expect(loads.map(({ requests, fromOrigin }) => fromOrigin / requests)).toEqual([0, 0, 1]);
  const uncaching = await serve(await site(), { rules: [{ match: {}, bypass: true }], log: { access: false } });
  expect(await bench('--proxy', uncaching.url)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('were not hits'),
  });
  await uncaching.stop();
  expect(await bench('--proxy', uncaching.url)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('ECONNREFUSED'),
  });
});

test('tables hide secrets in URLs, and a prefix without a scheme gets a hint', async () => {
  const proxy = await running(await site());
  await proxy.client.get('/a?v=1&token=hunter2');
  const run = (...args) => ngcache(args, { cwd: proxy.directory });
  expect((await run('ls')).stdout).toContain('/a?v=1&token=[hidden]');
  const { url } = JSON.parse((await run('ls', '--json')).stdout).entries[0];
  expect((await run('show', url)).stdout).toContain('/a?v=1&token=[hidden]');
  expect((await run('ls', '127.0.0.1')).stderr).toContain('a prefix starts with http://');
});

test('config warns of a misspelt variable, and refuses a log in a directory that is not there', async () => {
  const options = { cwd: temporaryDirectory(), env: { NGCACHE_CACHE_MAXSIZE: '1GB' } };
  const { code, stderr } = await ngcache(['config', '--set', 'log.file=gone/access.log'], options);
  expect(stderr).toContain(
    'NGCACHE_CACHE_MAXSIZE is not a setting, and is ignored; did you mean NGCACHE_CACHE_MAX_SIZE?',
  );
  expect([code, stderr]).toEqual([2, expect.stringMatching(/log\.file: the directory .*gone does not exist/)]);
});
