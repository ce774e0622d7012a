import { eventually, gate } from '../support/eventually';
import { content, file, KiB, MiB } from '../support/origin';
import { FRESH, scene } from '../support/scene';

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Holds the origin's answers back until the whole crowd has reached the proxy. */
async function crowdScene(config) {
  const parts = await scene(config);
  const { cache } = parts.proxy.instance.engine;
  const handle = jest.spyOn(cache, 'handle');
  const gather = async (count, ask, answer) => {
    const arrived = gate();
    handle.mockClear();
    parts.origin.requests.length = 0;
    parts.origin.handles((request, response) => arrived.opened.then(() => answer(request, response)));
    const responses = Promise.all(times(count, ask));
    await eventually(() => expect(handle).toHaveBeenCalledTimes(count));
    await parts.admin.stats();
    arrived.open();
    return responses;
  };
  return { ...parts, gather };
}

test.each([100, 3 * MiB])('fifty concurrent misses for %i bytes share one request', async (length) => {
  const { origin, client, gather } = await crowdScene();
  const body = content(length);
  const responses = await gather(
    50,
    () => client.get('/'),
    (_, response) => response.writeHead(200, FRESH).end(body),
  );
  for (const response of responses) expect(response).toHaveBody(body);
  expect(responses.filter(({ cacheStatus }) => cacheStatus.includes('collapsed'))).toHaveLength(49);
  expect(origin.requests).toHaveLength(1);
});

test.each(['max-age=10', 'no-cache'])(
  'concurrent validations of a %s response share one request',
  async (directives) => {
    const { origin, client, clock, gather } = await crowdScene();
    const fields = { etag: '"a"', 'cache-control': directives };
    origin.replies(fields, 'one');
    await client.get('/');
    clock.advance(11_000);
    const responses = await gather(
      20,
      () => client.get('/'),
      (_, response) => response.writeHead(304, fields).end(),
    );
    for (const response of responses) expect(response).toHaveBody('one');
    expect(origin.requests).toHaveLength(1);
  },
);

test('a crowd with three variants costs three requests', async () => {
  const { origin, client, gather } = await crowdScene();
  const responses = await gather(
    30,
    (index) => client.get('/', { 'x-kind': index % 3 }),
    ({ headers }, response) => response.writeHead(200, { ...FRESH, vary: 'X-Kind' }).end(headers['x-kind']),
  );
  expect(responses.map(({ text }) => text)).toEqual(times(30, (index) => String(index % 3)));
  expect(origin.requests).toHaveLength(3);
});

test.each([{ 'cache-control': 'private' }, { 'cache-control': 'no-cache' }, {}])(
  'with %j each user of a crowd gets their own page',
  async (fields) => {
    const { client, gather } = await crowdScene();
    const responses = await gather(
      10,
      (index) => client.get('/', { cookie: `user${index}` }),
      ({ headers }, response) => {
        const etag = `"${headers.cookie}"`;
        response.writeHead(headers['if-none-match'] === etag ? 304 : 200, { ...fields, etag }).end(headers.cookie);
      },
    );
    expect(responses.map(({ text }) => text)).toEqual(times(10, (index) => `user${index}`));
  },
);

test('when the answer may not be shared, the waiters go at once, and next time nobody waits', async () => {
  const { origin, client, gather } = await crowdScene();
  const held = [];
  const answerInGroups = (sizes) => (_, response) => {
    if (held.push(response) < sizes[0]) return;
    sizes.shift();
    for (const waiting of held.splice(0)) waiting.writeHead(200, { 'cache-control': 'no-store' }).end('own');
  };
  await gather(10, () => client.get('/'), answerInGroups([1, 9]));
  await gather(10, () => client.get('/'), answerInGroups([10]));
  expect(origin.requests).toHaveLength(10);
});

test('a crowd does not wait for ever behind a request that hangs', async () => {
  const { origin, client } = await scene({ timeouts: { crowd: '20ms' } });
  origin.handles(() => {});
  client.start('GET', '/').end();
  await eventually(() => expect(origin.requests).toHaveLength(1));
  origin.replies(FRESH, 'second');
  expect(await client.get('/')).toHaveBody('second');
});

test('the others are served when the first client leaves before the head', async () => {
  const { origin, client, proxy, logs } = await scene();
  let answer;
  origin.handles((_, response) => (answer = response));
  const first = client.start('GET', '/').end();
  await eventually(() => expect(answer).toBeDefined());
  const load = jest.spyOn(proxy.instance.engine.cache.store, 'load');
  const second = client.get('/');
  await eventually(() => expect(load).toHaveBeenCalled());
  await load.mock.results[0].value;
  first.socket.resetAndDestroy();
  await eventually(() => expect(logs.at(-1)).toMatchObject({ cut: true }));
  answer.writeHead(200, FRESH).end('one');
  expect(await second).toHaveBody('one');
  expect(origin.requests).toHaveLength(1);
});

test.each([false, true])('a late joiner gets the bytes so far and then follows live (chunked: %s)', async (chunked) => {
  const { origin, client } = await scene();
  const body = content(2 * MiB);
  const rest = gate();
  origin.serves(body, { chunked, pace: (sent) => sent >= 640 * KiB && rest.opened });
  const first = await client.open('/');
  await first.receive(640 * KiB);
  const late = await client.open('/');
  await late.receive(640 * KiB);
  first.leave();
  rest.open();
  expect(await late.finish()).toHaveBody(body);
  expect(origin.requests).toHaveLength(1);
});

test('a stalled first reader slows no other, and gets everything when it reads on', async () => {
  const { origin, client } = await scene({ cache: { memorySize: '1MiB' } });
  const body = content(48 * MiB);
  origin.serves(body);
  const stalled = await client.open('/');
  expect(await client.get('/')).toHaveBody(body);
  expect(await stalled.finish()).toHaveBody(body);
  expect(origin.requests).toHaveLength(1);
});

test.each([
  ['a nearly finished download completes', 3.75 * MiB, undefined],
  ['any other stops, and what arrived is kept', MiB, `bytes=${MiB}-${4 * MiB - 1}`],
])('when the last reader leaves, %s', async (_, leaveAt, laterRange) => {
  const { origin, client, logs } = await scene();
  const body = content(4 * MiB);
  const rest = gate();
  origin.serves(body, { pace: (sent) => sent >= leaveAt && rest.opened });
  const reader = await client.open('/');
  await reader.receive(leaveAt);
  reader.response.socket.resetAndDestroy();
  await eventually(() => expect(logs.at(-1)).toMatchObject({ cut: true }));
  if (laterRange) await eventually(() => expect(origin.sockets.size).toBe(0));
  rest.open();
  expect(await client.get('/')).toHaveBody(body);
  expect(origin.lastRequest.headers.range).toBe(laterRange);
  expect(origin.bytesSent).toBe(body.length);
});

test('a slow reader of an old version does not keep others from the new one', async () => {
  const { origin, client, admin } = await scene();
  origin.serves(content(24 * MiB));
  await client.open('/');
  await eventually(async () => expect((await admin.get('/api/entries')).entries).toMatchObject([{ complete: true }]));
  origin.replies(FRESH, 'new');
  await client.get('/', { 'cache-control': 'no-cache' });
  expect(await client.get('/')).toHaveBody('new');
});

test('where nothing is stored to fall back on, a stalled reader is dropped rather than hold up the others', async () => {
  const { origin, client } = await scene({ cache: { maxObjectSize: '1MiB' }, timeouts: { crowd: '500ms' } });
  const body = content(40 * MiB);
  const rest = gate();
  origin.serves(body, { chunked: true, pace: (sent) => sent > 0 && rest.opened });
  const [stalled, reading] = [await client.open('/'), await client.open('/')];
  rest.open();
  expect(await reading.finish()).toHaveBody(body);
  await expect(stalled.finish()).rejects.toThrow('cut');
});

test('a chunked response that is completed and opened again while it is being validated arrives whole', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: '1MiB' } });
  const { downloads } = proxy.instance.engine.cache;
  const body = content(24 * MiB);
  const [rest, confirmation] = [gate(), gate()];
  const serve = file(origin, body, { chunked: true, pace: (sent) => sent >= MiB && rest.opened });
  origin.handles(async (request, response) => {
    if (request.headers['if-none-match']) await confirmation.opened;
    return serve(request, response);
  });
  const first = await client.open('/');
  const validating = client.get('/', { 'cache-control': 'no-cache' });
  await eventually(() => expect(origin.lastRequest.headers['if-none-match']).toBe('"v1"'));
  rest.open();
  expect(await first.finish()).toHaveBody(body);
  await eventually(() => expect(downloads.all()).toHaveLength(0));
  await admin.stats();
  // A client that does not read keeps the stored body open.
  await client.open('/');
  expect(downloads.all()).toHaveLength(1);
  confirmation.open();
  expect(await validating).toHaveBody(body);
  expect([origin.requests.length, await admin.urls()]).toEqual([2, [`${origin.url}/`]]);
});
