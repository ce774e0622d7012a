import { createHash } from 'node:crypto';
import { eventually, gate } from '../support/eventually';
import { content, KiB, MiB, startOrigin } from '../support/origin';
import { serve } from '../support/process';

const body = content(2 * MiB);
const ALL_CUT = ['cut', 'cut', 'cut', 'cut'];

/** Connections go to the workers in turn, so two of the four readers are handed off. Each has had half of the body. */
async function crowd(config, path, breaks = () => false) {
  const origin = await startOrigin();
  const rest = gate();
  origin.serves(body, {
    async pace(sent, { headers }) {
      if (!headers.range && sent < MiB) return undefined;
      if (!headers.range) await rest.opened;
      return breaks() && 'break';
    },
  });
  const { client, admin } = await serve(origin, { workers: 2, ...config });
  const readers = [];
  while (readers.length < 4) readers.push(await client.open(path));
  await Promise.all(readers.map((reader) => reader.receive(MiB)));
  const outcomes = readers.map(() => 'waiting');
  readers.forEach((reader, index) =>
    reader.finish().then(
      () => (outcomes[index] = 'whole'),
      () => (outcomes[index] = 'cut'),
    ),
  );
  return { origin, admin, rest, outcomes };
}

test('retries are bounded for the clients of every worker', async () => {
  const { origin, rest, outcomes } = await crowd({ upstream: { retries: 2 } }, '/', () => true);
  rest.open();
  await eventually(() => expect(outcomes).toEqual(ALL_CUT));
  expect(origin.requests).toHaveLength(3);
});

test('no client of any worker gets a body with the wrong digest whole', async () => {
  const digest = createHash('sha256').update('other').digest('hex');
  const { rest, outcomes } = await crowd({ presets: ['oci'] }, `/v2/app/blobs/sha256:${digest}`);
  rest.open();
  await eventually(() => expect(outcomes).not.toContain('waiting'));
  expect(outcomes).toEqual(ALL_CUT);
});

test('a download that an operator cancels ends for the clients of every worker', async () => {
  const { origin, admin, outcomes } = await crowd({}, '/');
  const [{ id }] = (await admin.get('/api/transfers')).transfers;
  await admin.call('POST', '/api/transfers', { body: { id, action: 'cancel' } });
  await eventually(() => expect(outcomes).not.toContain('waiting'));
  expect([outcomes, origin.requests.length]).toEqual([ALL_CUT, 1]);
});

test("one client's 304 does not stop a worker from sharing a download", async () => {
  const origin = await startOrigin();
  const [body, rest] = [content(2 * KiB), gate()];
  origin.serves(body, { fields: { vary: 'Accept-Language' }, piece: KiB, pace: (sent) => sent > 0 && rest.opened });
  const { client } = await serve(origin, { workers: 2 });
  const open = () => client.open('/', { 'accept-language': 'en' });
  const readers = [await open()];
  // Another variant, so that the origin answers while the first worker still owns the URL.
  for (let count = 0; count < 2; count++)
    expect((await client.get('/', { 'accept-language': 'de', 'if-none-match': '"v1"' })).status).toBe(304);
  while (readers.length < 5) readers.push(await open());
  rest.open();
  for (const reader of readers) expect(await reader.finish()).toHaveBody(body);
  expect(origin.requests.filter(({ headers }) => headers['accept-language'] === 'en')).toHaveLength(1);
});
