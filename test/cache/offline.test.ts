import { tunnelThrough } from '../support/client';
import { fakeNetwork } from '../support/network';
import { content, MiB } from '../support/origin';
import { scene } from '../support/scene';

test('offline, anything stored is served however stale, the rest gets a 504, and nothing is dialled or resolved', async () => {
  const network = fakeNetwork();
  const { origin, client, proxy, clock } = await scene({}, { network });
  origin.replies({ 'cache-control': 'no-cache, must-revalidate', etag: '"a"' }, 'one');
  await client.get('/');
  origin.serves(content(MiB));
  await client.get('/part', { range: 'bytes=0-99' });
  await proxy.reload({ cache: { offline: true } });
  clock.advance(1e10);
  network.dialled.length = origin.requests.length = 0;

  expect(await client.get('/', { 'cache-control': 'no-cache' })).toMatchObject({
    text: 'one',
    cacheStatus: expect.stringMatching(/hit; ttl=-\d+; detail=offline/),
  });
  expect(await client.get('/part', { range: 'bytes=10-19' })).toHaveBody(content(20).subarray(10));
  expect(await client.get('/part')).toMatchObject({ status: 504, text: expect.stringContaining('only in part') });
  expect(await client.get('http://other.test/')).toMatchObject({
    status: 504,
    text: expect.stringMatching(/offline.*not in the cache/),
  });
  expect((await client.send('POST', '/')).status).toBe(504);
  expect((await client.get('/', { connection: 'upgrade', upgrade: 'websocket' })).status).toBe(504);
  expect((await tunnelThrough(proxy.url, 'other.test:443')).status).toBe(504);
  expect([network.dialled, network.lookups, origin.requests]).toEqual([[], [], []]);
});

test('offline, what was fetched with credentials goes only to the same credentials', async () => {
  const { origin, client, proxy } = await scene({ rules: [{ match: {}, immutable: true }] });
  origin.replies({}, 'private');
  await client.get('/', { authorization: 'ann' });
  await proxy.restart({ cache: { offline: true } });
  expect(await client.get('/', { authorization: 'ann' })).toHaveBody('private');
  for (const headers of [{}, { authorization: 'bob' }]) expect((await client.get('/', headers)).status).toBe(504);
});
