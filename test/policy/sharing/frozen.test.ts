import fc from 'fast-check';
import { runCleanups } from '../../support/cleanup';
import { frozen, locking } from '../../support/lock';
import { scene } from '../../support/scene';

const { numRuns } = fc.readConfigureGlobal();
const FIELDS = ['authorization', 'cookie', 'x-tenant'];

const user = fc.constantFrom('ann', 'ann', 'bob', undefined);
const step = fc.oneof(
  { arbitrary: fc.record({ frozenAs: user, isRange: fc.boolean() }), weight: 5 },
  fc.record({ asks: user }),
  fc.record({ publishes: fc.constant(true) }),
  fc.record({ revoked: fc.boolean() }),
  fc.record({ offline: fc.boolean() }),
);
const scenario = fc.record({
  field: fc.constantFrom(...FIELDS),
  // Whether Bob gets Ann's file, one of his own, or none.
  others: fc.constantFrom('same', 'own', 'refused'),
  rule: fc.constantFrom(undefined, { ttl: '1h' }, { immutable: true }, { validate: true }, { keep: true }),
  control: fc.constantFrom('no-cache', 'max-age=0', 'private', undefined),
  isRedirected: fc.boolean(),
  size: fc.constantFrom(10, 70_000),
  steps: fc.array(step, { minLength: 6, maxLength: 12 }),
});

async function perform({ field, others, rule, control, isRedirected, size, steps }, tally) {
  const actions = { ...rule, ...(isRedirected && { followRedirects: true }) };
  const rules = rule || isRedirected ? [{ match: {}, ...actions }] : [];
  const { origin, proxy, client } = await scene({ rules, cache: { record: true } });
  let [version, isRevoked, isOffline] = [1, false, false];
  const fileOf = (who) => {
    if (!who || (who === 'ann' ? isRevoked : others === 'refused')) return undefined;
    return `${others === 'own' ? who : 'ann'} ${version}`.padEnd(size, '.');
  };
  origin.handles(({ url, headers }, response) => {
    const text = fileOf(headers[field]);
    if (!text) return response.writeHead(403).end();
    if (isRedirected && url === '/a') return response.writeHead(302, { location: '/b' }).end();
    const fields = { etag: `"${text.slice(0, 5)}"`, ...(control && { 'cache-control': control }) };
    if (headers['if-none-match'] === fields.etag) return response.writeHead(304, fields).end();
    response.writeHead(200, { ...fields, 'content-length': size }).end(text);
  });
  const get = (who, fields) => client.get('/a', { ...(who && { [field]: who }), ...fields });
  const locked = fileOf('ann');
  const lock = await locking(proxy, () => get('ann'));
  /** Those whom the origin has given the locked bytes, or has shown that it would. */
  const had = new Set(['ann']);

  for (const step of steps) {
    if (step.publishes) version++;
    else if ('revoked' in step) isRevoked = step.revoked;
    else if ('offline' in step) await proxy.reload({ cache: { record: true, offline: (isOffline = step.offline) } });
    else {
      const who = step.asks ?? step.frozenAs;
      if (!isOffline && fileOf(who) === locked) had.add(who);
      if ('asks' in step) await get(who);
      else await frozen(proxy, lock, () => play(who, step.isRange));
    }
    await proxy.instance.engine.cache.settle();
  }

  async function play(who, isRange) {
    const { status, text } = await get(who, isRange ? { range: 'bytes=0-5' } : {});
    if (status >= 300) {
      expect(text).not.toContain('...');
      expect(!isOffline && fileOf(who) === locked).toBe(false);
      return tally.refusals++;
    }
    expect(text).toBe(status === 206 ? locked.slice(0, 6) : locked);
    expect(had).toContain(who);
    if (!isOffline) expect(fileOf(who)).toBeDefined();
    tally[isOffline ? 'offline' : version > 1 ? 'replaced' : 'current']++;
  }
}

test('a digest in a lock gives stored bytes only to a client that the origin gave them to', async () => {
  const tally = { current: 0, replaced: 0, offline: 0, refusals: 0 };
  const property = fc.asyncProperty(scenario, (drawn) => perform(drawn, tally));
  const ann = { frozenAs: 'ann', isRange: false };
  const steps = [ann, { publishes: true }, { asks: 'ann' }, ann, { offline: true }, ann, { frozenAs: 'bob' }];
  const examples = [[{ field: 'authorization', others: 'refused', rule: { keep: true }, size: 10, steps }]];
  await fc.assert(property.afterEach(runCleanups), {
    numRuns: Math.ceil(numRuns / 5),
    examples,
    includeErrorInReport: true,
  });
  // A proxy that keeps nothing, or refuses everything, would pass the rest.
  expect(Object.entries(tally).filter(([, count]) => count === 0)).toEqual([]);
}, 3_600_000);
