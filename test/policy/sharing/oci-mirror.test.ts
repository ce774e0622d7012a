import fc from 'fast-check';
import { content, KiB } from '../../support/origin';
import { basic, digestOf, mirrorClient, startRegistry } from '../../support/registry';
import { scene } from '../../support/scene';

const CLIENTS = { guest: {}, ann: basic('ann:right'), bob: basic('bob:right'), guesser: basic('ann:wrong') };
const READERS = { public: undefined, ann: ['ann'], bob: ['bob'], both: ['ann', 'bob'] };
const FAULTS = {
  none: () => false,
  429: (_, response) => response.writeHead(429).end(),
  503: (_, response) => response.writeHead(503).end(),
  outage: (_, response) => response.destroy(),
};

const index = fc.nat(1);
const pull = fc.record({
  client: fc.constantFrom(...Object.keys(CLIENTS)),
  repository: index,
  part: fc.constantFrom('tag', 'manifest', 'layer', 'layer', 'range'),
  layer: index,
  method: fc.constantFrom('GET', 'GET', 'GET', 'HEAD'),
});
const step = fc.record({
  state: fc.oneof({ weight: 2, arbitrary: fc.constant('none') }, fc.constantFrom('429', '503', 'outage', 'offline')),
  pause: fc.constantFrom(0, 0, 400_000),
  pushes: fc.option(index, { freq: 2 }),
  together: fc.array(pull, { minLength: 1, maxLength: 4 }),
});
/** Two repositories, with the first of two layers in both and the second in the first alone. */
const scenario = fc.record({
  registry: index,
  readers: fc.tuple(...[0, 1].map(() => fc.constantFrom(...Object.keys(READERS)))),
  steps: fc.array(step, { minLength: 4, maxLength: 8 }),
});

test('through a mirror, a client gets what the registry would give it, and nothing else while that fails', async () => {
  const registries = await Promise.all([{ storage: true }, { auth: 'basic' }].map(startRegistry));
  const mirrors = Object.fromEntries(registries.map(({ url }, id) => [`r${id}`, { kind: 'oci', origin: url }]));
  const { client, proxy, clock } = await scene({ mirrors, upstream: { retries: 0 } }, { origin: registries[0] });
  const { send } = mirrorClient(client, () => proxy.url);
  const tally = { refusals: 0, privateFromStore: 0, privateInFault: 0 };
  let runs = 0;

  const property = fc.asyncProperty(scenario, async ({ registry: id, readers, steps }) => {
    const registry = registries[id];
    const names = [0, 1].map((repository) => `run${runs}/${repository}`);
    const layers = [0, 1].map((layer) => content(70 * KiB, `${runs} ${layer}`));
    const versions = [[], []];
    const push = (at) =>
      versions[at].push(registry.push(names[at], 'v', ...layers.slice(0, 2 - at), `${versions[at].length}`));
    runs++;
    for (const at of [0, 1]) {
      push(at);
      registry.readers[names[at]] = READERS[readers[at]];
    }

    for (const { state, pause, pushes, together } of steps) {
      if (pushes !== null) push(pushes);
      clock.advance(pause);
      registry.interferes = FAULTS[state] ?? FAULTS.none;
      proxy.instance.engine.setOffline(state === 'offline');
      const check = async ({ client: who, repository, part, layer, method }) => {
        const latest = versions[repository].at(-1);
        const isLayer = part === 'layer' || part === 'range';
        const path = isLayer
          ? `blobs/${digestOf(layers[layer])}`
          : `manifests/${part === 'tag' ? 'v' : digestOf(latest)}`;
        const fields = { ...CLIENTS[who], ...(part === 'range' && { range: 'bytes=100-' }) };
        const answer = await send(method, `/v2/r${id}/${names[repository]}/${path}`, fields);
        const isAllowed = (READERS[readers[repository]]?.includes(who) ?? true) && !(isLayer && layer + repository > 1);
        if (state === 'none' || !isAllowed) expect(answer.status < 300).toBe(isAllowed);
        if (answer.status >= 300) return void tally.refusals++;
        if (readers[repository] !== 'public' && state !== 'none') tally.privateInFault++;
        else if (readers[repository] !== 'public' && !/stored/.test(answer.cacheStatus)) tally.privateFromStore++;
        if (method === 'HEAD') return;
        if (isLayer) expect(answer).toHaveBody(layers[layer].subarray(answer.status === 206 ? 100 : 0));
        else expect(part === 'tag' && state !== 'none' ? versions[repository] : [latest]).toContain(answer.text);
      };
      await Promise.all(together.map(check));
    }
  });
  // These reach every count below, whatever else is drawn.
  const own = { client: 'ann', repository: 0, part: 'tag', layer: 0, method: 'GET' };
  const together = [own, { ...own, client: 'guesser' }];
  const steps = ['none', 'none', '429'].map((state) => ({ state, pause: 0, pushes: null, together }));
  await fc.assert(property, {
    numRuns: Math.ceil(fc.readConfigureGlobal().numRuns / 5),
    examples: [[{ registry: 0, readers: ['ann', 'ann'], steps }]],
    includeErrorInReport: true,
  });
  expect(Object.entries(tally).filter(([, count]) => count === 0)).toEqual([]);
}, 3_600_000);
