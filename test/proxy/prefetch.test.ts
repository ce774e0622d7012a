import { brotliCompressSync, gzipSync } from 'node:zlib';
import { eventually, gate } from '../support/eventually';
import { fakeNetwork } from '../support/network';
import { KiB, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const HTML = { 'content-type': 'text/html; charset=utf-8' };
const images = (count, prefix = '') =>
  Array.from({ length: count }, (_, index) => `<img src="/${prefix}${index}">`).join('');

async function site(page, config = {}, fields = {}, asset = 'asset') {
  const network = fakeNetwork({ 'metadata.test': '169.254.169.254' });
  const parts = await scene({ ...config, prefetch: { enabled: true, ...config.prefetch } }, { network });
  parts.origin.handles(({ url }, response) => {
    const isPage = url.startsWith('/page');
    const body = Buffer.from(isPage ? (typeof page === 'function' ? page(url) : page) : asset);
    response.writeHead(200, { 'content-length': body.length, ...(isPage ? { ...HTML, ...fields } : FRESH) }).end(body);
  });
  const fetched = () =>
    parts.origin.requests
      .map(({ url }) => url)
      .filter((url) => !url.startsWith('/page'))
      .sort();
  return { ...parts, network, fetched, counts: async () => (await parts.admin.stats()).prefetch };
}

const PAGE = `<base href="/in/"><link rel="Stylesheet" href="a.css?x=1&amp;y=2"><link rel=next href=no><script src=a.js></script>
  <a href="no">link</a><!-- <img src=no> --><script>"<img src=no>"</script><noscript><img src=no></noscript>
  <img src=no loading=lazy><img src="data:,"><img src="http://me:pw@127.0.0.1/no"><iframe src=no></iframe><img src=a.js><img src=last.png>`;

test.each([
  ['identity', Buffer.from],
  ['gzip', gzipSync],
  ['br', brotliCompressSync],
])("a page's assets, and nothing else, are warmed without credentials (%s)", async (coding, encode) => {
  const link = '</font.woff2>; rel=preload; as=font, </no>; rel="next"';
  const { origin, client, fetched, counts } = await site(encode(PAGE), {}, { 'content-encoding': coding, link });
  expect(await client.get('/page', { cookie: 'a', authorization: 'b', 'accept-encoding': 'gzip' })).toHaveBody(
    encode(PAGE),
  );
  await eventually(() => expect(fetched()).toEqual(['/font.woff2', '/in/a.css?x=1&y=2', '/in/a.js', '/in/last.png']));
  expect(Object.keys(origin.lastRequest.headers).sort()).toEqual([
    'accept',
    'accept-encoding',
    'connection',
    'host',
    'sec-purpose',
    'via',
  ]);
  expect((await client.get('/in/a.js')).cacheStatus).toMatch(/hit|collapsed/);
  expect(await counts()).toMatchObject({ used: 1, wasted: 0 });
});

test('assets are fetched while the page still streams, and the browser joins them', async () => {
  const { origin, client } = await site('');
  const asset = gate();
  origin.handles(({ url }, response) =>
    url === '/'
      ? response.writeHead(200, HTML).write('<img src=/a>')
      : asset.opened.then(() => response.writeHead(200, FRESH).end('asset')),
  );
  await client.open('/');
  await eventually(() => expect(origin.requests).toHaveLength(2));
  const joined = client.get('/a');
  asset.open();
  expect([(await joined).text, origin.requests.length]).toEqual(['asset', 2]);
});

test('it is off by default', async () => {
  const { client, fetched, proxy } = await site((url) => `<img src=/from${url}>`, { prefetch: { enabled: undefined } });
  await client.get('/page1');
  await proxy.reload({ prefetch: { enabled: true } });
  await client.get('/page2');
  await eventually(() => expect(fetched()).toEqual(['/from/page2']));
});

test("it keeps to the client's access rules", async () => {
  const page =
    '<img src=http://metadata.test:8000/><img src=http://denied.test:8000/><img src=https://blind.test:8000/><img src=/a>';
  const { client, network, counts } = await site(page, { access: { deny: ['denied.test'] } });
  await client.get('/page');
  await eventually(async () => expect(await counts()).toMatchObject({ wasted: 1, bytes: 5 }));
  expect([network.lookups, [...new Set(network.dialled)]]).toEqual([['metadata.test'], ['127.0.0.1']]);
});

test('count, bytes and the decompressed page are bounded', async () => {
  const counted = await site(images(20), { prefetch: { maxCount: 6, maxSize: '250KiB' } }, {}, Buffer.alloc(100 * KiB));
  await counted.client.get('/page');
  await eventually(async () => expect(await counted.counts()).toEqual({ used: 0, wasted: 4, bytes: 200 * KiB }));
  expect(counted.fetched()).toHaveLength(6);

  const bomb = await site(
    (url) => gzipSync(`<img src=/first${url}>${url === '/page' ? `${' '.repeat(3 * MiB)}<img src=/late>` : ''}`),
    {},
    { 'content-encoding': 'gzip' },
  );
  for (const path of ['/page', '/page2']) await bomb.client.get(path);
  await eventually(() => expect(bomb.fetched()).toEqual(['/first/page', '/first/page2']));
});

test('a host whose prefetches are wasted is left alone for a while', async () => {
  const { client, clock, fetched, counts } = await site((url) => images(8, url.slice(-1)));
  await client.get('/page/a');
  await eventually(async () => expect((await counts()).bytes).toBe(40));
  clock.advance(31_000);
  expect(await counts()).toMatchObject({ used: 0, wasted: 8 });
  await client.get('/page/b');
  clock.advance(601_000);
  await client.get('/page/c');
  await eventually(() =>
    expect(
      fetched()
        .map((url) => url[1])
        .join(''),
    ).toBe('aaaaaaaacccccccc'),
  );
});
