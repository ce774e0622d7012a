import { content, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

async function explained(config) {
  const parts = await scene(config);
  return {
    ...parts,
    explain: (headers = '') =>
      parts.admin.get(`/api/explain?${new URLSearchParams({ url: `${parts.origin.url}/a`, headers })}`),
  };
}

test('a response that was not stored is explained by its field and the RFC section, also after a restart', async () => {
  const { origin, client, explain, proxy } = await explained();
  expect(await explain()).toMatchObject({ last: null, stored: false, now: { reason: 'uri-miss' } });
  origin.replies({ 'Cache-Control': 'private, max-age=60' }, 'one');
  const { cacheStatus } = await client.get('/a');
  await proxy.restart();
  const { last, suggestion } = await explain();
  expect(cacheStatus).toContain(`detail=${last.notStored}`);
  expect(last.steps).toContainEqual(
    expect.objectContaining({ rfc: 'RFC 9111 §5.2.2.7', field: 'Cache-Control: private, max-age=60' }),
  );
  expect(suggestion).toBeNull();
});

test('the freshness arithmetic is shown, and what is foreseen is what then happens', async () => {
  const { origin, client, explain, clock } = await explained();
  origin.replies({ 'cache-control': 'max-age=100', age: '10', etag: '"a"' }, 'one');
  await client.get('/a');
  clock.advance(30_000);
  expect((await explain()).now.steps.at(-1).text).toBe(
    'Lifetime 100 s (from max-age) less age 40 s (10 s on arrival, 30 s here): fresh for 1min.',
  );
  for (const [wait, headers] of [
    [0, {}],
    [0, { 'cache-control': 'max-age=5' }],
    [200_000, { 'cache-control': 'max-stale' }],
    [0, {}],
  ]) {
    clock.advance(wait);
    const { now } = await explain(
      Object.entries(headers)
        .map((pair) => pair.join(': '))
        .join('\n'),
    );
    await client.get('/a', headers);
    expect((await explain()).last.reason).toBe(now.reason);
  }
});

test('a miss on Vary names the field and both values, unless they are credentials', async () => {
  const { origin, client, explain } = await explained();
  origin.replies({ ...FRESH, vary: 'Accept-Language, Cookie' }, 'one');
  await client.get('/a', { 'accept-language': 'en' });
  await client.get('/a', { 'accept-language': 'de' });
  expect((await explain()).last.steps[1].text).toBe('The request\'s accept-language is "de"; stored are "en".');
  expect((await explain('Accept-Language: de\nCookie: hunter2')).now.steps[1].text).toBe(
    "The request's cookie is [hidden]; stored are none.",
  );
});

test('the rule or preset that decided is named', async () => {
  const { origin, client, admin } = await explained({ presets: ['apt'] });
  origin.replies(FRESH, 'one');
  await client.get('/dists/stable/InRelease');
  const { now } = await admin.get('/api/explain', { url: `${origin.url}/dists/stable/InRelease` });
  expect(now.steps).toContainEqual(expect.objectContaining({ rule: expect.stringMatching(/^apt: /) }));
});

test.each([
  ['no lifetime', {}, (origin) => origin.replies({}, 'one')],
  [
    'a redirect',
    {},
    (origin) =>
      origin.handles(({ url }, response) =>
        response.writeHead(url === '/a' ? 302 : 200, { location: '/b' }).end('one'),
      ),
  ],
  ['its size', { cache: { maxObjectSize: '1KiB' } }, (origin) => origin.serves(content(MiB))],
])('for %s, the suggested configuration makes it a hit', async (_, config, arrange) => {
  const { origin, client, explain, proxy } = await explained(config);
  arrange(origin);
  await client.get('/a');
  await proxy.reload((await explain()).suggestion.config);
  await client.get('/a');
  expect((await client.get('/a')).cacheStatus).toContain('hit');
});

test('no lifetime is suggested for what looks personal, and interception is for a blind tunnel', async () => {
  const { origin, client, explain, admin } = await explained();
  origin.replies({}, 'one');
  await client.get('/a', { cookie: 'a' });
  expect((await explain()).suggestion).toBeNull();
  expect((await admin.get('/api/explain', { url: 'https://site.test/' })).suggestion.config).toEqual({
    https: { intercept: ['site.test'] },
  });
});
