import { openBrowser } from '../support/browser';
import { content, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

async function dashboard(config, options) {
  const parts = await scene(config);
  const page = await openBrowser(options);
  const trouble = [];
  page.on('pageerror', (error) => trouble.push(error.message));
  page.on(
    'console',
    (message) => /Content Security Policy|Trusted/.test(message.text()) && trouble.push(message.text()),
  );
  page.on(
    'request',
    (request) => request.url().startsWith(parts.proxy.instance.adminUrl) || trouble.push(request.url()),
  );
  page.setDefaultTimeout(10_000);
  const open = (hash = '') => page.goto(`${parts.proxy.instance.adminUrl}/${hash}`);
  return { ...parts, page, trouble, open, sees: (text) => page.getByText(text).first().waitFor() };
}

test('an empty cache shows how to set up, traffic fills the overview, and a proxy that is gone shows an error', async () => {
  const { origin, client, proxy, page, open, sees, trouble } = await dashboard(
    { admin: { token: 'sesame' } },
    { httpCredentials: { username: 'any', password: 'sesame' } },
  );
  await open();
  await sees(`curl -i -x ${proxy.url}`);
  origin.replies(FRESH, 'one');
  for (let count = 0; count < 3; count++) await client.get('/a');
  origin.replies({ 'cache-control': 'no-store' }, 'two');
  await client.get('/b');
  await sees('2 hits, 2 misses');
  await sees('The origin forbids storing it.');
  expect([await page.getByText('The cache is empty').count(), await page.locator('canvas').count()]).toEqual([0, 3]);
  await proxy.instance.close(0);
  await page.getByRole('alert').getByText('does not answer').waitFor();
  expect(trouble).toEqual([]);
});

test("an entry is found, explained, pinned and purged by keyboard, and other people's text stays text", async () => {
  const { origin, client, admin, page, open, sees, trouble } = await dashboard();
  const path = '/<img/src=x/onerror=alert(1)>';
  origin.serves(content(MiB), { fields: { 'x-odd': '<script>alert(2)</script>' } });
  await client.get(path, { range: 'bytes=0-524287' });
  await client.get('/other');
  await open();
  await sees('Hit ratio');
  await page.keyboard.press('/');
  await page.locator('#search:focus').waitFor();
  await page.keyboard.type('onerror');
  await page.getByText('/other').waitFor({ state: 'detached' });
  await page.getByRole('link', { name: origin.url + path }).press('Enter');
  await sees('x-odd: <script>alert(2)</script>');
  await sees('Only a part of the body is stored.');
  await page.getByRole('img', { name: '512 KiB of 1 MiB held' }).waitFor();
  await page.getByRole('button', { name: 'Pin' }).press('Enter');
  await page.getByRole('button', { name: 'Unpin' }).waitFor();
  await page.getByRole('button', { name: 'Purge' }).press('Enter');
  await sees('It would be fetched from the origin.');
  await page.keyboard.press('Escape');
  await page.getByRole('dialog').waitFor({ state: 'detached' });
  await sees('No entry matches.');
  expect([await admin.urls(), trouble]).toEqual([[`${origin.url}/other`], []]);
});

test('on a narrow, dark screen, live traffic, transfers and the offline switch work and nothing overflows', async () => {
  const { origin, client, page, open, sees, trouble } = await dashboard(
    { mirrors: ['npm', 'maven', 'oci'] },
    { viewport: { width: 360, height: 700 }, colorScheme: 'dark' },
  );
  const path = `/${'long'.repeat(50)}`;
  origin.serves(content(4 * MiB), { pace: (sent, { url }) => url === '/slow' && sent >= MiB && new Promise(() => {}) });
  await open('#/traffic');
  await sees('Listening.');
  await client.get(path);
  await sees(path);
  const download = await client.open('/slow');
  for (const [name, text] of [
    ['Overview', '127.0.0.1'],
    ['Entries', path],
    ['Set-up', /registry=http:\/\/127.0.0.1:\d+\/npm\//],
    ['Transfers', '1 MiB of 4 MiB, 1 reader'],
  ]) {
    await page.getByRole('link', { name }).click();
    await sees(text);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  }
  await page.getByRole('button', { name: 'Cancel' }).click();
  await expect(download.finish()).rejects.toThrow('cut');
  await page.getByRole('switch').click();
  await sees('Offline: what is stored');
  expect((await client.get('/new')).status).toBe(504);
  expect([await page.evaluate('getComputedStyle(document.body).backgroundColor'), trouble]).toEqual([
    'rgb(14, 19, 24)',
    [],
  ]);
});
