import { benchmark, choiceOption, type CommonFlags, count, run, sizeOption } from '../harness/command';
import { printTable, saveResults, verdict } from '../harness/results';
import { sum } from '../harness/statistics';
import { mebibytes, percent, times } from '../harness/units';
import { sizeOf } from '../origins/objects';
import { simulateLru } from './lru';
import { replay } from './replay';
import { WORKLOADS } from './workloads';

/** This first part of a trace fills the cache, and is not counted. */
const WARM_UP = 0.2;

interface Flags extends CommonFlags {
  only: string[];
  requests: number;
  maxSize: number;
  seed: number;
}

interface HitRatios {
  requests: number;
  bytes: number;
}

const command = benchmark('bench:eviction', 'eviction', "The disk store's hit ratios beside those of LRU.")
  .addOption(choiceOption('--only <workloads>', Object.keys(WORKLOADS)))
  .addOption(sizeOption('--max-size <size>', 'cache.maxSize', '32MiB'))
  .option('--requests <n>', 'in each workload', count, 50_000)
  .option('--seed <n>', 'of the workloads', count, 1);

run<Flags>(command, async (flags) => {
  const { requests, maxSize, seed, nodeOptions } = flags;
  const workloads = [];
  for (const name of flags.only) {
    const trace = WORKLOADS[name]!(requests, maxSize, seed);
    const { hits, usableBytes, peakDirectoryBytes } = await replay(trace, maxSize, nodeOptions);
    const caches = [
      { cache: 'ngcache', capacity: usableBytes, ...ratiosOf(trace, hits) },
      { cache: 'LRU, same usable bytes', capacity: usableBytes, ...ratiosOf(trace, simulateLru(trace, usableBytes)) },
      { cache: 'LRU, all of maxSize', capacity: maxSize, ...ratiosOf(trace, simulateLru(trace, maxSize)) },
    ];
    workloads.push({ name, caches, peakDirectoryBytes });
    printTable(`Workload: ${name}`, [
      ['Cache', 'Bodies held', 'Request hit ratio', 'Byte hit ratio'],
      ...caches.map(({ cache, capacity, requests, bytes }) => [
        cache,
        mebibytes(capacity),
        percent(requests),
        percent(bytes),
      ]),
    ]);
    const fullness = peakDirectoryBytes / maxSize;
    console.log(
      `\nWith open deleted files, the directory peaked at ${mebibytes(peakDirectoryBytes)}, ${times(fullness)} maxSize; at most 1.05×: ${verdict(fullness <= 1.05)}`,
    );
  }
  saveResults(flags, { workloads });
  return [];
});

function ratiosOf(trace: readonly string[], hits: readonly boolean[]): HitRatios {
  const first = Math.floor(trace.length * WARM_UP);
  const sizes = trace.slice(first).map(sizeOf);
  const hitSizes = sizes.filter((_, index) => hits[first + index]);
  return { requests: hitSizes.length / sizes.length, bytes: sum(hitSizes) / sum(sizes) };
}
