import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { startOrigin } from '../support/origin';
import { ngcache } from '../support/process';

/** Sends each `METHOD URL` with Node's own fetch, and exits with the first argument. */
const SEND = `(async () => {
  for (const [method, url] of process.argv.slice(2).map((request) => request.split(' ')))
    await fetch(url, { method }).then((response) => response.text()).catch(() => {});
  process.exit(process.argv[1]);
})()`;

async function summaryOf(requests, { code = 0, flags = [] } = {}) {
  const command = [process.execPath, '--no-warnings', '-e', SEND, String(code), ...requests];
  const { stderr } = await ngcache(['run', ...flags, '--', ...command]);
  return stderr.replaceAll('ngcache: ', '').trimEnd().split('\n');
}

test('it names what failed and what will not replay, without secrets', async () => {
  const origin = await startOrigin();
  let tries = 0;
  origin.handles(({ url }, response) => {
    const status = { '/down?token=secret': 503, '/absent': 404, '/flaky': tries++ === 0 ? 502 : 200 }[url] ?? 200;
    if (url === '/reset') response.destroy();
    else response.writeHead(status, url === '/now' ? { 'cache-control': 'no-store' } : {}).end('text');
  });
  const gets = ['/flaky', '/flaky', '/down?token=secret', '/reset', '/absent', '/script.sh', '/now', '/now'];
  const posts = ['/form', '/-/npm/v1/security/advisories/bulk'];
  expect(
    await summaryOf([
      ...gets.map((path) => `GET ${origin.url}${path}`),
      ...posts.map((path) => `POST ${origin.url}${path}`),
    ]),
  ).toEqual([
    expect.stringMatching(/^0 of 10 requests .*, 2 failed$/),
    'failed:',
    `  GET ${origin.url}/down?token=[hidden] (the origin answered 503)`,
    expect.stringMatching(/^ {2}GET \S+\/reset \(connection_terminated: /),
    'will not replay offline:',
    `  GET ${origin.url}/now (the response says no-store)`,
    `  POST ${origin.url}/form (only GET and HEAD are stored)`,
  ]);
});

test('offline, the list is bounded', async () => {
  const requests = Array.from({ length: 13 }, (_, index) => `GET http://origin.test/${index}`);
  const lines = await summaryOf(requests, { flags: ['--offline'] });
  expect(lines).toEqual([
    expect.stringMatching(/, 13 not available offline$/),
    'not available offline:',
    ...requests.slice(0, 10).map((request) => `  ${request}`),
    '  and 3 more',
  ]);
});

test('what a tool does without is named only if nothing else explains a failed command', async () => {
  const audit = 'POST http://origin.test/-/npm/v1/security/advisories/bulk';
  expect(await summaryOf([audit], { flags: ['--offline'] })).toEqual([expect.stringMatching(/downloaded$/)]);
  expect((await summaryOf([audit], { flags: ['--offline'], code: 1 })).at(-1)).toContain(audit);
});

test('when no request came through, it says what that may mean', async () => {
  expect((await summaryOf([], { flags: ['--offline'] })).at(-1)).toMatch(/went round the proxy.*--offline cannot/);
  const { stderr } = await ngcache(['run', '--', join(temporaryDirectory(), 'absent')]);
  expect(stderr).not.toContain('went round');
});
