import { printTable } from '../harness/results';
import { formatSpread } from '../harness/statistics';
import { mebibytes, MiB, percent, rate, times, whole } from '../harness/units';
import type { Contest, Standing } from './contest';
import type { Target } from './rows';

export function printContest({ title, proxies, onHttp1 }: Contest): void {
  printTable(title, [
    [
      'Proxy',
      'Requests/s (range)',
      'MiB/s',
      'p50 ms',
      'p99 ms',
      'CPU µs/req',
      'Busy',
      'Load busy',
      'Peak RSS',
      'To origin',
      'Checks',
    ],
    ...Object.entries(proxies).map(([name, figures]) => [
      onHttp1.includes(name) ? `${name} (HTTP/1.1 only)` : name,
      formatSpread(figures.requestsPerSecond, rate),
      whole(figures.bytesPerSecond / MiB),
      figures.p50Ms.toFixed(2),
      figures.p99Ms.toFixed(2),
      figures.cpuMicrosPerRequest.toFixed(1),
      percent(figures.busy),
      percent(figures.loadBusy),
      mebibytes(figures.peakRss),
      percent(figures.originShare),
      figures.problems.length > 0 ? 'FAILED' : 'ok',
    ]),
  ]);
}

export function printStandings(contests: readonly Contest[]): void {
  printTable('ngcache against its targets', [
    ['Load', 'Target', 'Measured', 'Of target', 'Outcome'],
    ...contests.flatMap(({ title, target, standing, aim }) => [
      [title, ...cellsOf(target, standing)],
      ...(aim ? [['  the further aim', ...cellsOf(aim.target, aim.standing)]] : []),
    ]),
  ]);
}

function cellsOf({ factor, peers }: Target, standing: Standing | undefined): string[] {
  const wanted = `${times(factor)} ${peers.length > 1 ? `best of ${peers.join(', ')}` : peers[0]}`;
  if (!standing) return [wanted, 'no peer ran', '', 'undecided'];
  return [wanted, `${times(standing.ratio)} ${standing.peer}`, times(standing.ofTarget), standing.outcome];
}
