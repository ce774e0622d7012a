import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { clientOf } from '../support/client';
import { eventually } from '../support/eventually';
import { keepsDocuments } from '../support/library';
import { startOrigin } from '../support/origin';
import { launch, ROOT, succeeds } from '../support/process';
import { FRESH } from '../support/scene';

const example = (name, args, options) =>
  launch(process.execPath, [join(ROOT, 'dist/examples', name), ...args], options);

test('the embedded proxy filters, and leaves no handle open when it closes', async () => {
  const origin = await startOrigin();
  origin.replies(FRESH, 'one');
  const running = example('embedded-proxy.js', ['0']);
  await eventually(() => expect(running.stdout).toMatch(/^http:.*\n/));
  const client = clientOf(
    () => running.stdout.trim(),
    () => origin.url,
  );
  expect([(await client.get('/a')).headers['x-cache'], (await client.get('/a')).headers['x-cache']]).toEqual([
    'miss',
    'hit',
  ]);
  expect([(await client.get('/setup.exe')).status, (await client.send('POST', '/')).status]).toEqual([403, 200]);
  running.child.kill('SIGINT');
  expect(await running.exited).toMatchObject({ code: 0, stderr: '' });
});

test('the crawler obeys robots.txt, and its second run costs the site nothing', async () => {
  const origin = await startOrigin();
  const pages = {
    '/robots.txt': 'Disallow: /secret',
    '/': '<a href="/a"> <a href="/secret"> <a href="/robots.txt">',
    '/a': '<a href="/">',
  };
  origin.handles(({ url }, response) =>
    response
      .writeHead(200, { ...FRESH, 'content-type': url.endsWith('.txt') ? 'text/plain' : 'text/html' })
      .end(pages[url]),
  );
  const cwd = temporaryDirectory();
  for (const result of ['miss', 'hit']) {
    expect(await succeeds(example('crawler.js', [origin.url, '0'], { cwd }).exited)).toBe(
      `200 ${result} ${origin.url}/\n200 ${result} ${origin.url}/a\n`,
    );
  }
  expect(origin.requests.map(({ url }) => url)).toEqual(['/robots.txt', '/', '/a']);
});

test('one file is published to two servers, once', async () => {
  const servers = [await startOrigin(), await startOrigin()];
  const stores = servers.map(keepsDocuments);
  const cwd = temporaryDirectory();
  writeFileSync(join(cwd, 'notes.txt'), 'news');
  const publish = () =>
    example('publish.js', ['notes.txt', ...servers.map(({ url }) => `${url}/notes`)], { cwd }).exited;
  expect((await succeeds(publish())).match(/published/g)).toHaveLength(2);
  expect(stores.map((documents) => String(documents.get('/notes').body))).toEqual(['news', 'news']);
  expect(await publish()).toMatchObject({ code: 1, stdout: expect.stringContaining('already there') });
});
