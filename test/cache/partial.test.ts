import { eventually, gate } from '../support/eventually';
import { content, KiB, MiB } from '../support/origin';
import { scene } from '../support/scene';

const body = content(4 * MiB);
const range = (start, end) => ({ range: `bytes=${start}-${end - 1}` });

test('overlapping ranges and a final full GET fetch each byte once, across a restart', async () => {
  const { origin, client, proxy, admin } = await scene();
  origin.serves(body);
  for (const [start, end] of [
    [1000, 1_500_000],
    [1_000_000, 2_000_000],
    [3_000_000, 3_000_010],
    [500, 2_500_000],
  ]) {
    expect(await client.get('/', range(start, end))).toHaveBody(body.subarray(start, end));
  }
  const { variants } = await admin.get('/api/entry', { url: `${origin.url}/` });
  expect(variants).toMatchObject([
    {
      complete: false,
      length: body.length,
      ranges: [
        [500, 2_499_999],
        [3_000_000, 3_000_009],
      ],
    },
  ]);
  await proxy.restart();
  expect((await client.get('/', range(600, 2_400_000))).cacheStatus).toContain('hit');
  const whole = await client.get('/');
  expect(whole).toHaveBody(body);
  expect([whole.status, whole.cacheStatus, origin.bytesSent]).toEqual([
    200,
    expect.stringContaining('fwd=partial'),
    body.length,
  ]);
  await proxy.restart();
  origin.stop();
  expect(await client.get('/')).toHaveBody(body);
});

test('parallel ranges of a file that is not cached yet fetch each byte once', async () => {
  const { origin, client } = await scene();
  origin.serves(body);
  const parts = await Promise.all([0, 1, 2, 3].map((index) => client.get('/', range(index * MiB, (index + 1) * MiB))));
  expect({ body: Buffer.concat(parts.map((part) => part.body)) }).toHaveBody(body);
  expect(await client.get('/')).toHaveBody(body);
  expect(origin.bytesSent).toBe(body.length);
});

test('several ranges are served from a partial copy, with the gaps fetched', async () => {
  const { origin, client } = await scene();
  origin.serves(body);
  await client.get('/', range(0, 100));
  const { text } = await client.get('/', { range: 'bytes=50-149,2000000-2000099' });
  expect(text).toContain(body.toString('latin1', 50, 150));
  expect(text).toContain(body.toString('latin1', 2_000_000, 2_000_100));
  expect(origin.bytesSent).toBe(250);
});

test('a seek ahead of a running download does not wait for it', async () => {
  const { origin, client } = await scene();
  const rest = gate();
  origin.serves(body, { pace: (sent, { headers }) => !headers.range && sent > 0 && rest.opened });
  const playing = await client.open('/');
  await playing.receive(64 * KiB);
  expect(await client.get('/', range(3 * MiB, 4 * MiB))).toHaveBody(body.subarray(3 * MiB));
  rest.open();
  expect(await playing.finish()).toHaveBody(body);
});

test('a seek does not harm a running download when the origin ignores ranges', async () => {
  const { origin, client, admin } = await scene();
  const rest = gate();
  origin.serves(body, { ranges: false, pace: (sent) => sent > 0 && rest.opened });
  const playing = await client.open('/');
  const seeking = await client.open('/', range(3 * MiB, 4 * MiB));
  rest.open();
  expect(await seeking.finish()).toHaveBody(body.subarray(3 * MiB));
  expect(await playing.finish()).toHaveBody(body);
  expect((await admin.get('/api/entries')).entries).toMatchObject([{ complete: true }]);
});

test.each([
  ['has a new version', { etag: '"v2"' }],
  ['has stopped taking ranges', { ranges: false }],
])('a partial copy is replaced, unseen by the client, when the origin %s', async (_, options) => {
  const { origin, client, proxy, admin } = await scene();
  const newer = content(4 * MiB, 'newer');
  origin.serves(body);
  await client.get('/', range(0, MiB));
  origin.serves(newer, options);
  expect(await client.get('/')).toHaveBody(newer);
  await admin.stats();
  expect(proxy.bodyFiles()).toHaveLength(1);
});

test('ranges without a strong validator are served again but never combined', async () => {
  const { origin, client } = await scene();
  const newer = content(4 * MiB, 'newer');
  origin.serves(body, { etag: 'W/"v1"' });
  await client.get('/', range(0, 1000));
  expect((await client.get('/', range(10, 20))).cacheStatus).toContain('hit');
  origin.serves(newer, { etag: 'W/"v1"' });
  expect(await client.get('/', range(500, 1500))).toHaveBody(newer.subarray(500, 1500));
});

test('a stale partial copy is validated before more is added to it', async () => {
  const { origin, client, clock } = await scene();
  origin.serves(body);
  await client.get('/', range(0, MiB));
  clock.advance(4_000_000);
  expect(await client.get('/', range(0, 2 * MiB))).toHaveBody(body.subarray(0, 2 * MiB));
  expect(origin.requests[1].headers['if-none-match']).toBe('"v1"');
  expect(origin.bytesSent).toBe(2 * MiB);
});

test('1 KB from beyond 4 GiB of a huge file costs 1 KB, and is stored', async () => {
  const { origin, client, proxy } = await scene({ cache: { maxSize: '20GiB' } });
  const huge = { length: 6 * 1024 * MiB, subarray: (start, end) => content(end - start, start) };
  const start = 5 * 1024 * MiB + 12_345;
  origin.serves(huge);
  await client.get('/', range(start, start + 1000));
  await proxy.restart();
  const again = await client.get('/', range(start + 10, start + 1000));
  expect(again).toHaveBody(content(1000, start).subarray(10));
  expect([again.headers['content-range'], origin.bytesSent]).toEqual([
    `bytes ${start + 10}-${start + 999}/${huge.length}`,
    1000,
  ]);
});

test('a small range of a large file from an origin that ignores ranges stops the download', async () => {
  const { origin, client } = await scene();
  origin.serves(body, { ranges: false, pace: (sent) => sent >= 128 * KiB && new Promise(() => {}) });
  expect(await client.get('/', range(10, 20))).toHaveBody(body.subarray(10, 20));
  await eventually(() => expect(origin.sockets.size).toBe(0));
});
