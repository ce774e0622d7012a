import { printTable, verdict } from '../harness/results';
import { formatSpread, median, spreadOf } from '../harness/statistics';
import { KiB, times, whole } from '../harness/units';
import type { Install } from './install';
import { VERDACCIO_VERSION } from './verdaccio';
import type { State, WayName } from './ways';

const SLOWEST_COLD = 1.1;
const TITLES: Record<WayName, string> = {
  direct: 'Direct',
  run: '`ngcache run`',
  mirror: 'ngcache as a mirror',
  verdaccio: `Verdaccio ${VERDACCIO_VERSION}`,
};

export interface Sample extends Install {
  way: WayName;
  state: State;
}

/** What shows that a run was not what its row says. `reference` is a direct install. */
export function problemsOf(sample: Sample, reference: Install): string[] {
  const { state, tree, packages, originBytes } = sample;
  const expected = state === 'cold' ? reference.packages : 0;
  return [
    tree !== reference.tree && 'the installed tree differs from that of a direct install',
    packages !== expected && `the origin sent ${packages} packages, not ${expected}`,
    state === 'offline' && originBytes > 0 && `${originBytes} bytes came from the origin`,
  ].flatMap((problem) => (problem ? [`${titleOf(sample)}: ${problem}`] : []));
}

export function printSamples(title: string, samples: readonly Sample[]): void {
  const runsOf = (way: WayName, state: State): Sample[] =>
    samples.filter((sample) => sample.way === way && sample.state === state);
  const secondsOf = (way: WayName, state: State): number => median(runsOf(way, state).map(({ seconds }) => seconds));
  const [direct, verdaccio] = [secondsOf('direct', 'cold'), secondsOf('verdaccio', 'warm')];
  const targetOf = (way: WayName, state: State): string => {
    const seconds = secondsOf(way, state);
    if (way === 'direct' || way === 'verdaccio') return '';
    if (state === 'cold') return `at most ${SLOWEST_COLD}× direct: ${verdict(seconds <= SLOWEST_COLD * direct)}`;
    if (state === 'offline' || Number.isNaN(verdaccio)) return '';
    return `faster than Verdaccio, at ${times(seconds / verdaccio)} its time: ${verdict(seconds < verdaccio)}`;
  };
  const cases = new Map(samples.map((sample) => [titleOf(sample), sample]));
  printTable(title, [
    ['Install', 'Seconds (range)', 'Against direct', 'Origin requests', 'KiB from the origin', 'Target'],
    ...[...cases].map(([name, { way, state }]) => {
      const runs = runsOf(way, state);
      return [
        name,
        formatSpread(spreadOf(runs.map(({ seconds }) => seconds)), (seconds) => seconds.toFixed(2)),
        times(secondsOf(way, state) / direct),
        whole(median(runs.map(({ originRequests }) => originRequests))),
        whole(median(runs.map(({ originBytes }) => originBytes)) / KiB),
        targetOf(way, state),
      ];
    }),
  ]);
}

function titleOf({ way, state }: Sample): string {
  return way === 'direct' ? TITLES[way] : `${TITLES[way]}, ${state}`;
}
