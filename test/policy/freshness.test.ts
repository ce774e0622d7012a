import { eventually } from '../support/eventually';
import { FRESH, scene } from '../support/scene';

const control = (directives) => ({ 'cache-control': directives });

test('a fresh response is served with its age until it expires', async () => {
  const { origin, client, clock } = await scene();
  origin.replies({ ...control('max-age=100'), age: '10' }, 'one');
  expect((await client.get('/')).cacheStatus).toBe('ngcache; fwd=uri-miss; fwd-status=200; stored');
  origin.replies(FRESH, 'two');
  clock.advance(89_000);
  expect(await client.get('/')).toMatchObject({
    text: 'one',
    cacheStatus: 'ngcache; hit; ttl=1',
    headers: { age: '99' },
  });
  clock.advance(1000);
  expect(await client.get('/')).toHaveBody('two');
});

test.each([
  ['s-maxage over max-age', () => control('max-age=5, s-maxage=50'), 50],
  ['max-age over Expires', (clock) => ({ ...control('max-age=5'), expires: clock.date(50) }), 5],
  ['Expires less Date', (clock) => ({ expires: clock.date(70) }), 70],
  ['a tenth of the time since the last change', (clock) => ({ 'last-modified': clock.date(-1000) }), 100],
  ['a heuristic of at most a day', (clock) => ({ 'last-modified': clock.date(-1e8) }), 86_400],
])('the lifetime is %s', async (_, fields, lifetime) => {
  const { origin, client, clock } = await scene();
  origin.replies(fields(clock), 'one');
  await client.get('/');
  expect((await client.get('/')).cacheStatus).toBe(`ngcache; hit; ttl=${lifetime}`);
});

test.each(['0', '2999-01-01T00:00:00Z', 'Tue, 01 Jan 2999 00:00:00 UTC', 'Tue, 31 Feb 2999 00:00:00 GMT'])(
  'Expires: %s means expired, even with a Last-Modified',
  async (expires) => {
    const { origin, client, clock } = await scene();
    origin.replies({ expires, 'last-modified': clock.date(-1e6) }, 'one');
    await client.get('/');
    expect((await client.get('/')).cacheStatus).toContain('fwd=stale');
  },
);

test.each([
  [control('no-store, max-age=60'), {}, 'no-store'],
  [control('private, max-age=60'), {}, 'private'],
  [control('private="x", private, max-age=60'), {}, 'private'],
  [{ ...FRESH, vary: 'accept, *' }, {}, 'vary-star'],
  [{}, {}, 'no-lifetime'],
  [FRESH, { authorization: 'Bearer a' }, 'authorization'],
  [FRESH, control('no-store'), 'request-no-store'],
])('%j asked with %j is not stored: %s', async (fields, asked, reason) => {
  const { origin, client, admin } = await scene();
  origin.replies(fields, 'one');
  expect((await client.get('/', asked)).cacheStatus).toContain(`detail=${reason}`);
  expect(await admin.urls()).toEqual([]);
});

test('must-understand lifts no-store for a known status only', async () => {
  const { origin, client, admin } = await scene();
  for (const status of [200, 299]) {
    origin.replies(status, control('must-understand, no-store, max-age=60'));
    await client.get(`/${status}`);
  }
  expect(await admin.urls()).toEqual([`${origin.url}/200`]);
});

test.each([
  ['max-age=100', 50, 'max-age=60', true],
  ['max-age=100', 50, 'max-age=40', false],
  ['max-age=100', 0, 'max-age=0', false],
  ['max-age=100, immutable', 50, 'max-age=0', true],
  ['max-age=100, immutable', 50, 'no-cache', false],
  ['max-age=100, immutable', 150, 'max-age=0', false],
  ['max-age=100', 50, 'min-fresh=40', true],
  ['max-age=100', 50, 'min-fresh=60', false],
  ['max-age=100', 150, 'max-stale', true],
  ['max-age=100', 150, 'max-stale=40', false],
  ['max-age=100, must-revalidate', 150, 'max-stale', false],
  ['max-age=100, proxy-revalidate', 150, 'max-stale', false],
  ['s-maxage=100', 150, 'max-stale', false],
  ['max-age=100, no-cache', 0, 'max-stale', false],
])('%s, %i s old, asked with %s: served from the cache is %s', async (stored, age, asked, isServed) => {
  const { origin, client, clock } = await scene();
  origin.replies({ ...control(stored), etag: '"a"' }, 'one');
  await client.get('/');
  clock.advance(age * 1000);
  origin.replies({}, 'two');
  expect(await client.get('/', control(asked))).toHaveBody(isServed ? 'one' : 'two');
});

test('only-if-cached never reaches the origin', async () => {
  const { origin, client, clock } = await scene();
  origin.replies(control('max-age=10'), 'one');
  expect((await client.get('/', control('only-if-cached'))).status).toBe(504);
  await client.get('/');
  expect(await client.get('/', control('only-if-cached'))).toHaveBody('one');
  clock.advance(11_000);
  expect((await client.get('/', control('only-if-cached'))).status).toBe(504);
  expect(origin.requests).toHaveLength(1);
});

test('stale-while-revalidate serves the old response at once and refreshes it behind, within its window', async () => {
  const { origin, client, clock } = await scene();
  const fields = control('max-age=10, stale-while-revalidate=20');
  origin.replies(fields, 'one');
  await client.get('/');
  clock.advance(15_000);
  origin.replies(fields, 'two');
  expect(await client.get('/')).toMatchObject({
    text: 'one',
    cacheStatus: 'ngcache; hit; ttl=-5; detail=stale-while-revalidate',
  });
  await eventually(async () => expect(await client.get('/')).toHaveBody('two'));
  expect(origin.requests).toHaveLength(2);
  clock.advance(31_000);
  origin.replies(fields, 'three');
  expect(await client.get('/')).toHaveBody('three');
});

test('stale-if-error stands in for a 503 within its window', async () => {
  const { origin, client, clock } = await scene();
  origin.replies(control('max-age=10, stale-if-error=20'), 'one');
  await client.get('/');
  origin.replies(503, {}, 'down');
  clock.advance(29_000);
  expect(await client.get('/')).toMatchObject({ text: 'one', cacheStatus: expect.stringContaining('fwd-status=503') });
  clock.advance(2000);
  expect(await client.get('/')).toHaveBody('down');
});

test.each([
  ['max-age=10', 200],
  ['max-age=10, must-revalidate', 504],
  ['max-age=10, no-cache', 504],
  ['s-maxage=10', 504],
])('with the origin unreachable, a stale %s gives %i', async (directives, status) => {
  const { origin, client, clock } = await scene();
  origin.replies({ ...control(directives), etag: '"a"' }, 'one');
  await client.get('/');
  origin.stop();
  clock.advance(60_000);
  expect((await client.get('/')).status).toBe(status);
});

test('a clock that is set back does not make a response fresh for longer', async () => {
  const { origin, client, clock } = await scene();
  origin.replies(control('max-age=10'), 'one');
  await client.get('/');
  clock.advance(-3_600_000);
  origin.replies(control('max-age=10'), 'two');
  expect(await client.get('/')).toHaveBody('two');
  expect((await client.get('/')).cacheStatus).toContain('hit');
});
