import fc from 'fast-check';
import { setImmediate as turn } from 'node:timers/promises';
import { eventually } from '../support/eventually';
import { content, file, KiB } from '../support/origin';
import { scene } from '../support/scene';

const LENGTH = 900 * KiB;
const versions = [0, 1, 2].map((version) => content(LENGTH + (version === 2 ? 77 : 0), version));

const offset = fc.integer({ min: 0, max: LENGTH - 1 });
const reader = fc.record({
  range: fc.option(fc.tuple(offset, offset), { freq: 2 }),
  manner: fc.constantFrom('read', 'read', 'stall', 'leave', 'reload'),
  delay: fc.nat(30),
  event: fc.constantFrom('none', 'none', 'none', 'new version', 'expire', 'purge'),
});
const originMood = fc.record({
  breakAt: fc.option(offset, { freq: 2 }),
  ranges: fc.constantFrom(true, true, true, false),
  chunked: fc.boolean(),
  piece: fc.constantFrom(7001, 64 * KiB, 300 * KiB),
});

test('whatever readers and the origin do, each reader gets the bytes of exactly one version', async () => {
  const { origin, client, clock, admin, logs, proxy } = await scene({
    cache: { memorySize: '8MiB', maxSize: '20MiB' },
  });
  let urls = 0;
  let finished = 0;
  const property = fc.asyncProperty(
    fc.array(reader, { minLength: 2, maxLength: 8 }),
    fc.array(originMood, { maxLength: 6 }),
    async (readers, moods) => {
      const path = `/${urls++}`;
      const pending = [...moods];
      let current = 0;
      origin.handles((request, response) => {
        const { breakAt = null, ...options } = pending.shift() ?? {};
        const pace = async (sent) => (await turn(), breakAt !== null && sent >= breakAt ? 'break' : undefined);
        file(origin, versions[current % 3], { ...options, etag: `"${current}"`, pace })(request, response);
      });
      const check = ({ status, headers }, body, isWhole) => {
        const [, first = 0, last] = /^bytes (\d+)-(\d+)/.exec(headers['content-range']) ?? [];
        const version = versions[JSON.parse(headers.etag) % 3];
        const expected = version.subarray(Number(first), status === 206 ? Number(last) + 1 : undefined);
        expect({ body }).toHaveBody(isWhole ? expected : expected.subarray(0, body.length));
      };
      const read = async ({ range, manner, delay, event }) => {
        for (let turns = 0; turns < delay; turns++) await turn();
        if (event === 'new version') current++;
        if (event === 'expire') clock.advance(4_000_000);
        if (event === 'purge') await admin.purge({ url: origin.url + path });
        const asked = range && `${Math.min(...range)}-${Math.max(...range)}`;
        const response = await client.open(path, {
          ...(range && { range: `bytes=${asked}` }),
          ...(manner === 'reload' && { 'cache-control': 'no-cache' }),
        });
        expect([200, 206]).toContain(response.status);
        if (response.status === 206) expect(response.headers['content-range']).toContain(`bytes ${asked}/`);
        if (manner === 'leave') return response.leave();
        for (let turns = 0; manner === 'stall' && turns < 100; turns++) await turn();
        const outcome = await response.finish().catch((error) => error);
        check(response, outcome.body, 'status' in outcome);
        finished += Number('status' in outcome);
      };
      await Promise.all(readers.map(read));
      await eventually(() => expect(proxy.instance.engine.cache.downloads.all().length).toBe(0));
      pending.length = 0;
      const last = await client.get(path);
      check(last, last.body, true);
    },
  );
  await fc.assert(property, { numRuns: fc.readConfigureGlobal().numRuns / 2, endOnFailure: true });
  expect(finished).toBeGreaterThan(urls);
  expect(logs.filter(({ level }) => level >= 40)).toEqual([]);
}, 1_800_000);
