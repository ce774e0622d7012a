import { printTable } from '../harness/results';
import { median } from '../harness/statistics';
import { mebibytes, MiB, times, whole } from '../harness/units';
import { descriptorsOf, diskUse, usageOf } from '../harness/usage';
import type { Ngcache } from '../proxies/ngcache';
import { MAX_SIZE } from './world';

const PERIODS = 10;
/** In a shorter life the proxy is still filling its memory tier and growing its heap. */
const SHORTEST_LIFE = 45;

export interface Sample {
  seconds: number;
  pid: number;
  rss: number;
  descriptors: number;
  /** With the deleted files that are still open. */
  directory: number;
}

export async function sample({ child, cacheDirectory }: Ngcache, seconds: number): Promise<Sample> {
  const { pid } = child;
  return {
    seconds,
    pid,
    rss: usageOf(pid).rss,
    descriptors: descriptorsOf(pid),
    directory: await diskUse(cacheDirectory, pid),
  };
}

export function printTrend(samples: readonly Sample[]): void {
  printTable('Medians over time', [
    ['Until', 'RSS', 'Descriptors', 'Directory', 'Directory peak'],
    ...split(samples, Math.min(PERIODS, samples.length)).map((period) => [
      `${whole(period.at(-1)!.seconds)} s`,
      mebibytes(middle(period, 'rss')),
      whole(middle(period, 'descriptors')),
      mebibytes(middle(period, 'directory')),
      mebibytes(Math.max(...period.map(({ directory }) => directory))),
    ]),
  ]);
}

/** Compares the last third of the last process's life with the third before. The first third is its warm-up. */
export function growthIn(samples: readonly Sample[]): string[] {
  const failures = [];
  const fullest = Math.max(...samples.map(({ directory }) => directory));
  const peak = `the directory and its open deleted files peaked at ${mebibytes(fullest)}, ${times(fullest / MAX_SIZE)} maxSize`;
  console.log(`\n${peak}`);
  if (fullest > 1.05 * MAX_SIZE) failures.push(peak);

  const life = samples.filter(({ pid }) => pid === samples.at(-1)!.pid);
  if (life.length === 0 || life.at(-1)!.seconds - life[0]!.seconds < SHORTEST_LIFE) {
    console.log(
      `\nGrowth of memory and descriptors under load was not judged: that takes ${SHORTEST_LIFE} s of one process.`,
    );
    return failures;
  }
  const [, earlier, later] = split(life, 3) as [Sample[], Sample[], Sample[]];
  const gauges = [
    { gauge: 'rss', slack: 16 * MiB, format: mebibytes },
    { gauge: 'descriptors', slack: 30, format: whole },
  ] as const;
  console.log();
  for (const { gauge, slack, format } of gauges) {
    const [before, after] = [middle(earlier, gauge), middle(later, gauge)];
    const limit = 1.1 * before + slack;
    const change = `${gauge} went from ${format(before)} to ${format(after)}; the limit is ${format(limit)}`;
    console.log(change);
    if (after > limit) failures.push(change);
  }
  return failures;
}

function middle(samples: readonly Sample[], gauge: keyof Sample): number {
  return median(samples.map((each) => each[gauge]));
}

function split(samples: readonly Sample[], parts: number): Sample[][] {
  const edge = (part: number): number => Math.round((part * samples.length) / parts);
  return Array.from({ length: parts }, (_, part) => samples.slice(edge(part), edge(part + 1)));
}
