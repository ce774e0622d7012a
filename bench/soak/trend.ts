import { printTable } from '../harness/results';
import { median } from '../harness/statistics';
import { mebibytes, MiB, times, whole } from '../harness/units';
import { descriptorsOf, diskUse, statusField } from '../harness/usage';
import { childrenOf, scratchIn, sizeOfTree } from './leftovers';
import { MAX_SIZE, type World } from './world';

const PERIODS = 12;
/** In seconds. In a shorter run the last process is still filling its memory tier and growing its heap. */
export const SHORTEST_JUDGED = 120;
/** In seconds. From this length on, the last process has had five minutes to warm up before the second half. */
const SHORTEST_SETTLED = 1800;
/** With fewer samples than this for each second, the run was cut short or the machine stood still. */
const FEWEST_SAMPLES = 0.2;

interface DiskUse {
  /** With the deleted files that are still open. */
  directory: number;
  scratchBytes: number;
}

export interface Sample extends DiskUse {
  seconds: number;
  pid: number;
  /** This and the descriptors are the proxy's own, without those of git. */
  rss: number;
  descriptors: number;
  children: number;
  scratchFolders: number;
  harnessRss: number;
}

interface Gauge {
  gauge: keyof Sample;
  /** How far it may rise over the second half. */
  limitFor: (before: number, isSettled: boolean) => number;
  format: (value: number) => string;
}

const GAUGES: Gauge[] = [
  {
    gauge: 'rss',
    limitFor: (before, isSettled) => (isSettled ? 1.05 * before : 1.1 * before + 16 * MiB),
    format: mebibytes,
  },
  { gauge: 'descriptors', limitFor: (before) => before + 30, format: whole },
  { gauge: 'children', limitFor: (before) => before + 4, format: whole },
  { gauge: 'scratchFolders', limitFor: (before) => before + 2, format: whole },
];

/** This takes many turns of a busy event loop, so it is measured apart from the rest. */
export async function measureDisk({ proxy, scratchDirectory }: World): Promise<DiskUse> {
  return {
    directory: await diskUse(proxy.cacheDirectory, proxy.child.pid),
    scratchBytes: await sizeOfTree(scratchDirectory),
  };
}

export function sample({ proxy, scratchDirectory }: World, seconds: number, disk: DiskUse): Sample {
  const { pid } = proxy.child;
  return {
    seconds,
    pid,
    rss: 1024 * parseInt(statusField(String(pid), 'VmRSS') ?? '0'),
    descriptors: descriptorsOf(pid),
    children: childrenOf(pid).length,
    scratchFolders: scratchIn(scratchDirectory).length,
    harnessRss: process.memoryUsage.rss(),
    ...disk,
  };
}

export function printTrend(samples: readonly Sample[]): void {
  printTable('Medians over time', [
    ['Until', 'RSS', 'Descriptors', 'Directory', 'Directory peak', 'Most children', 'TMPDIR', "The soak's own RSS"],
    ...split(samples, Math.min(PERIODS, samples.length)).map((period) => [
      `${whole(period.at(-1)!.seconds)} s`,
      mebibytes(middle(period, 'rss')),
      whole(middle(period, 'descriptors')),
      mebibytes(middle(period, 'directory')),
      mebibytes(peak(period, 'directory')),
      whole(peak(period, 'children')),
      mebibytes(middle(period, 'scratchBytes')),
      mebibytes(middle(period, 'harnessRss')),
    ]),
  ]);
}

export function oversizeIn(samples: readonly Sample[]): string[] {
  const places = { 'the directory and its open deleted files': 'directory', TMPDIR: 'scratchBytes' } as const;
  console.log();
  return Object.entries(places).flatMap(([place, gauge]) => {
    const fullest = peak(samples, gauge);
    const report = `${place} peaked at ${mebibytes(fullest)}, ${times(fullest / MAX_SIZE)} maxSize`;
    console.log(report);
    return fullest > 1.05 * MAX_SIZE ? [report] : [];
  });
}

/** Compares the first fifth of the run's second half with the last. One process must have lived through it all. */
export function growthIn(samples: readonly Sample[], duration: number): string[] {
  if (duration < SHORTEST_JUDGED) {
    console.log(`\nGrowth was not judged: that takes a run of ${SHORTEST_JUDGED} s.`);
    return [];
  }
  const half = samples.filter(({ seconds }) => seconds >= duration / 2);
  if (half.length < (FEWEST_SAMPLES * duration) / 2) return [`the second half has only ${half.length} samples`];
  if (half.some(({ pid }) => pid !== half[0]!.pid)) return ['the proxy was restarted in the second half'];
  const fifths = split(half, 5);
  console.log(`\nFrom ${whole(half[0]!.seconds)} s to ${whole(half.at(-1)!.seconds)} s, in one process:`);
  return GAUGES.flatMap(({ gauge, limitFor, format }) => {
    const [before, after] = [middle(fifths[0]!, gauge), middle(fifths[4]!, gauge)];
    const limit = limitFor(before, duration >= SHORTEST_SETTLED);
    const change = `${gauge} went from ${format(before)} to ${format(after)}; the limit is ${format(limit)}`;
    console.log(change);
    return after > limit ? [change] : [];
  });
}

function middle(samples: readonly Sample[], gauge: keyof Sample): number {
  return median(samples.map((each) => each[gauge]));
}

function peak(samples: readonly Sample[], gauge: keyof Sample): number {
  return samples.reduce((most, each) => Math.max(most, each[gauge]), 0);
}

function split(samples: readonly Sample[], parts: number): Sample[][] {
  const edge = (part: number): number => Math.round((part * samples.length) / parts);
  return Array.from({ length: parts }, (_, part) => samples.slice(edge(part), edge(part + 1)));
}
