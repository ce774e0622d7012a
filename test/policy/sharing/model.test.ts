import fc from 'fast-check';
import { runCleanups } from '../../support/cleanup';
import { GUEST, LIFETIME, RULES, site } from './model-site';
import { oneProcess, twoRunners, twoWorkers } from './model-stage';
import { newTally, perform, steps } from './model-steps';

// To extend the model, add to its tables: RULES and `site` in model-site, ACTIONS and INTERLUDES in model-steps,
// CHECKS in model-oracle. Another way to run the proxy is a stage in model-stage.

const { numRuns } = fc.readConfigureGlobal();
const LONG = 3_600_000;
const scenario = fc.record({ site, steps });
const BLOB = {
  rule: 'oci',
  audience: 'members',
  guard: 'no lifetime',
  validators: 'both',
  redirectTerms: '',
  carrier: { in: 'field', name: 'authorization' },
};
const get = (user, part, byPath) => ({ together: [{ do: 'get', user, part, manner: 'read', byPath }], faults: [] });

/** A proxy that stores nothing, or refuses everything, would satisfy the oracle. */
function expectSharing({ hits, ranges, refusals, sharedByMembers, byPath }) {
  const counts = Object.entries({ hits, ranges, refusals, sharedByMembers, byPath });
  expect(counts.filter(([, count]) => count === 0)).toEqual([]);
}

test(
  'every body is one version of one file that the origin would have given to that client',
  async () => {
    const tally = newTally();
    const property = fc.asyncProperty(scenario, async ({ site, steps }) => {
      await perform(await oneProcess([site]), site, steps, tally);
    });
    await fc.assert(property.afterEach(runCleanups), {
      // Bounds the shrinking, which starts a proxy for each try.
      interruptAfterTimeLimit: numRuns * 600,
      markInterruptAsFailure: true,
      includeErrorInReport: true,
    });
    expectSharing(tally);
    expect(tally.offline).toBeGreaterThan(0);
  },
  LONG,
);

const overHttp2 = async (sites) => ({ ...(await oneProcess(sites, { isHttp2: true })), restart: null, reload: null });

test.each([
  ['across workers', twoWorkers, 3],
  ['for two runners on one bucket', twoRunners, 20],
  ['over HTTP/2 to the origins', overHttp2, 3],
])(
  'the same holds %s',
  async (_, startStage, divisor) => {
    const tally = newTally();
    // These stages are slow to start, so all sites share one proxy, and a counterexample is not shrunk.
    const scenarios = fc.sample(scenario, Math.ceil(numRuns / divisor));
    // So few are drawn that they may have no hit, range, refusal or shared file among them.
    const plain = { ...scenarios[0].site, route: 'direct', refusal: 401, mirrored: false, chunked: false };
    const open = { rule: 'none', audience: 'everyone', terms: `max-age=${LIFETIME}` };
    scenarios.push(
      { site: { ...plain, ...BLOB }, steps: [get('ann'), get('bob'), get(GUEST)] },
      { site: { ...plain, ...open }, steps: [get(GUEST), get(GUEST), get(GUEST, [2, 5])] },
      {
        site: { ...plain, ...BLOB, rule: 'none', terms: `public, max-age=${LIFETIME}`, served: 'with a login' },
        steps: [get('eve', null, true), get('eve'), get(GUEST)],
      },
    );
    const sites = scenarios.map(({ site }, id) => ({ ...site, id }));
    const stage = await startStage(sites);
    for (const site of sites)
      await perform(stage, site, scenarios[site.id].steps, tally).catch((error) => {
        throw new Error(`${error.message}\n${JSON.stringify(scenarios[site.id])}`);
      });
    expectSharing(tally);
  },
  LONG,
);

test('two members cost one download of a blob, on every route', async () => {
  const property = fc.asyncProperty(site, async (drawn) => {
    const site = { ...drawn, ...BLOB };
    const { origin, tally } = await perform(
      await oneProcess([site]),
      site,
      ['ann', 'bob', 'eve', 'ann'].map((user) => get(user)),
    );
    expect([tally.files, [...origin.downloads.values()]]).toEqual([3, [['ann']]]);
  });
  await fc.assert(property.afterEach(runCleanups), { numRuns: 15, includeErrorInReport: true });
});

test('what a rule keeps from an anonymous request is a hit for the next', async () => {
  const rules = Object.keys(RULES).filter((name) => RULES[name].lifetime || RULES[name].isImmutable);
  const property = fc.asyncProperty(site, fc.constantFrom(...rules), async (drawn, rule) => {
    const site = { ...drawn, rule, audience: 'everyone', follow: true, terms: '', redirectTerms: '' };
    const { tally } = await perform(
      await oneProcess([site]),
      site,
      [GUEST, GUEST, GUEST].map((user) => get(user)),
    );
    expect(tally).toMatchObject({ files: 3, hits: 2 });
  });
  await fc.assert(property.afterEach(runCleanups), { numRuns: 15, includeErrorInReport: true });
});
