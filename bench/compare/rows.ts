import { Random } from '../harness/random';
import { KiB, MiB } from '../harness/units';
import { REQUEST_FIELDS, type Route } from '../load/route';
import { newPath } from '../load/wrk';
import { pathOf, pathsOf } from '../origins/objects';
import type { Ability } from '../proxies/contract';

/** ngcache must reach `factor` times the rate of the fastest of `peers`. */
export interface Target {
  factor: number;
  peers: readonly string[];
}

export interface Row {
  name: string;
  title: string;
  paths(): string[];
  target: Target;
  /** A further target, for once the first is met. */
  aim?: Target;
  needs: Ability;
  connections: number;
  memorySize: number;
  /** A size limit for ngcache that is reached before the runs, so that each new entry evicts an old one. */
  fullAt?: number;
  fields: readonly string[];
  /** A proxy that has no HTTP/2 is measured with HTTP/1.1. */
  httpVersion?: Route['httpVersion'];
}

const EVERY_PEER = ['squid', 'trafficserver', 'nginx'];
const SMALL_MEMORY = 16 * MiB;
const PLAN_LENGTH = 100_000;

const usual = {
  needs: 'forward',
  connections: 50,
  memorySize: 256 * MiB,
  fields: REQUEST_FIELDS.curl,
} as const;

const smallHits = [1, 10_000].flatMap((urls) =>
  (['curl', 'browser'] as const).map((client) => ({
    ...usual,
    name: `hit-1k-${urls === 1 ? 'one' : 'many'}-${client}`,
    title: `1 KiB hits, ${urls === 1 ? '1 URL' : '10,000 URLs'}, ${client} fields`,
    paths: () => pathsOf('keep', KiB, urls),
    fields: REQUEST_FIELDS[client],
    target: { factor: 1.1, peers: EVERY_PEER },
  })),
);

const largeSecureHits = (['1.1', '2'] as const).map((httpVersion): Row => ({
  ...usual,
  name: `https-100m-h${parseInt(httpVersion)}`,
  title: `100 MiB hits over intercepted HTTPS, HTTP/${httpVersion}`,
  paths: () => pathsOf('keep', 100 * MiB, 1),
  needs: 'intercept',
  httpVersion,
  connections: 4,
  target: { factor: 2, peers: ['squid'] },
  aim: { factor: 1, peers: ['nginx'] },
}));

export const ROWS: readonly Row[] = [
  ...smallHits,
  {
    ...usual,
    name: 'hit-100k',
    title: '100 KiB hits',
    paths: () => pathsOf('keep', 100 * KiB, 1),
    target: { factor: 1, peers: EVERY_PEER },
  },
  {
    ...usual,
    name: 'hit-10m',
    title: '10 MiB hits',
    paths: () => pathsOf('keep', 10 * MiB, 1),
    connections: 8,
    target: { factor: 1, peers: EVERY_PEER },
  },
  {
    ...usual,
    name: 'uncacheable',
    title: '1 KiB uncacheable',
    // Several URLs, or the row would measure how a proxy queues requests for one.
    paths: () => pathsOf('pass', KiB, 1000),
    target: { factor: 0.7, peers: ['nginx'] },
  },
  {
    ...usual,
    name: 'stored-miss',
    title: '1 KiB misses, stored in a full cache',
    fullAt: 256 * MiB,
    paths: () => [newPath('keep', KiB)],
    target: { factor: 2, peers: ['squid'] },
  },
  {
    ...usual,
    name: 'disk',
    title: '10 KiB hits from disk, 10× the memory tier',
    paths: diskPlan,
    memorySize: SMALL_MEMORY,
    target: { factor: 0.8, peers: ['nginx'] },
  },
  {
    ...usual,
    name: 'https',
    title: '1 KiB hits on intercepted HTTPS',
    paths: () => pathsOf('keep', KiB, 1),
    needs: 'intercept',
    target: { factor: 1, peers: ['squid'] },
  },
  ...largeSecureHits,
  {
    ...usual,
    name: 'connect',
    title: '10 MiB downloads through CONNECT',
    paths: () => pathsOf('pass', 10 * MiB, 1),
    needs: 'tunnel',
    connections: 8,
    target: { factor: 1, peers: ['squid'] },
  },
  {
    ...usual,
    name: 'zipf',
    title: 'Zipf mix of sizes, hits and misses',
    paths: zipfPlan,
    target: { factor: 0.7, peers: ['trafficserver'] },
  },
];

/** Drawn evenly, so that no eviction policy can answer more than a tenth from memory. */
function diskPlan(): string[] {
  const random = new Random(1);
  const paths = pathsOf('keep', 10 * KiB, (10 * SMALL_MEMORY) / (10 * KiB));
  return Array.from({ length: PLAN_LENGTH }, () => random.pick(paths));
}

/** 85% hits, 10% new URLs and 5% uncacheable. The shares are fixed, or a faster proxy would earn an easier load. */
function zipfPlan(): string[] {
  const random = new Random(1);
  const small = [
    [KiB, 50],
    [10 * KiB, 35],
    [100 * KiB, 14.5],
  ] as const;
  const smallSize = random.weighted(small);
  const anySize = random.weighted([...small, [MiB, 0.5]]);
  const popular = random.zipf(Array.from({ length: 5000 }, (_, id) => pathOf('keep', anySize(), id)));
  const kind = random.weighted([
    [popular, 85],
    [() => newPath('keep', smallSize()), 10],
    [() => pathOf('pass', smallSize(), random.below(1000)), 5],
  ]);
  return Array.from({ length: PLAN_LENGTH }, () => kind()());
}
