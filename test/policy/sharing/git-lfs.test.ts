import fc from 'fast-check';
import { runCleanups } from '../../support/cleanup';
import { lfsClient, loginOf, oidOf, startLfs, WAYS } from '../../support/lfs';
import { content, KiB } from '../../support/origin';
import { scene } from '../../support/scene';

const { numRuns } = fc.readConfigureGlobal();
const OBJECTS = [content(100, 'small'), content(80 * KiB, 'large')];
const NAMES = ['app', 'fork'];
const MEMBERS = ['ann', 'bob'];

const name = fc.oneof({ arbitrary: fc.constant('app'), weight: 3 }, fc.constant('fork'));
const readers = fc.constantFrom(MEMBERS, MEMBERS, ['ann'], ['bob'], undefined);
const repository = fc.record({
  way: fc.constantFrom(...WAYS),
  readers,
  objects: fc.oneof({ arbitrary: fc.constant([0, 1]), weight: 2 }, fc.subarray([0, 1])),
  grantsAll: fc.boolean(),
  refusesHead: fc.boolean(),
  serving: fc.record({ chunked: fc.boolean(), ranges: fc.boolean() }),
});
const pull = fc.record({
  name,
  user: fc.constantFrom(...MEMBERS, ...MEMBERS, 'eve', undefined),
  object: fc.constantFrom(0, 1),
  sendsLoginFirst: fc.boolean(),
  start: fc.constantFrom(0, 0, 40),
});
const step = fc.oneof(
  { arbitrary: fc.record({ pulls: fc.array(pull, { minLength: 1, maxLength: 3 }) }), weight: 6 },
  fc.record({ name, readers }),
  fc.record({ offline: fc.boolean() }),
);
const scenario = fc.record({
  repositories: fc.tuple(repository, repository),
  record: fc.boolean(),
  steps: fc.array(step, { minLength: 8, maxLength: 16 }),
});

async function perform({ repositories, record, steps }, tally) {
  const lfs = await startLfs();
  const { client, proxy } = await scene({ presets: ['git'], cache: { record } }, { origin: lfs.server });
  repositories.forEach((drawn, index) =>
    lfs.add(NAMES[index], { ...drawn, objects: drawn.objects.map((n) => OBJECTS[n]) }),
  );
  /** Who has had which object online, and has not been refused it since. */
  const had = new Set();
  let isOffline = false;

  async function play({ name, user, object, sendsLoginFirst, start }) {
    const [repository, bytes] = [lfs.repositories[name], OBJECTS[object]];
    const [theirs, everyones] = [user, undefined].map((who) => `${name} ${object} ${who}`);
    const wouldGet = lfs.mayRead(repository, user) && lfs.find(repository, oidOf(bytes)) !== undefined;
    const hasHad = had.has(theirs) || had.has(everyones);
    const options = { fields: sendsLoginFirst ? loginOf(user) : {}, range: start > 0 ? `bytes=${start}-` : undefined };
    const { status, body, cacheStatus } = await lfsClient(client, lfs.endpoint(name), user).pull(bytes, options);
    const isServed = status < 300;
    if (isServed) expect(body.equals(bytes.subarray(status === 206 ? start : 0))).toBe(true);
    else expect(body.length).toBeLessThan(50);

    // A server that grants every batch is taken at its word for those whom its storage has served.
    if (isOffline || (repository.grantsAll && !wouldGet)) expect(isServed && !hasHad).toBe(false);
    // Its URL is signed for whoever sent the batch, so a member who was not asked for a login is refused.
    else if (!repository.grantsAll || sendsLoginFirst) expect(isServed).toBe(wouldGet);

    if (isServed && isOffline) tally.offline++;
    else if (isServed && /; hit|guarded/.test(cacheStatus)) tally[hasHad ? 'hits' : 'confirmed']++;
    else if (!isServed) tally.refusals++;
    return () => {
      if (isOffline) return;
      if (isServed) had.add(theirs);
      else if (!repository.grantsAll) had.delete(theirs);
      // git-lfs asks without a login first.
      if (isServed && !repository.readers && !sendsLoginFirst) had.add(everyones);
    };
  }

  for (const step of steps) {
    if (step.pulls) for (const note of await Promise.all(step.pulls.map(play))) note();
    else if (step.name) lfs.repositories[step.name].readers = step.readers;
    else await proxy.reload({ cache: { record, offline: (isOffline = step.offline) } });
    await proxy.instance.engine.cache.settle();
  }
}

test('an LFS object goes only to a client that its repository would give it to, or offline last did', async () => {
  const tally = { hits: 0, confirmed: 0, refusals: 0, offline: 0 };
  const property = fc.asyncProperty(scenario, (drawn) => perform(drawn, tally));
  await fc.assert(property.afterEach(runCleanups), { numRuns: Math.ceil(numRuns / 8), includeErrorInReport: true });
  // A proxy that stores nothing, or refuses everything, would pass the rest.
  expect(Object.entries(tally).filter(([, count]) => count === 0)).toEqual([]);
}, 3_600_000);
