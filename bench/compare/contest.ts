import { makeServerIdentity } from '../harness/certificates';
import { withScope } from '../harness/scope';
import { GiB, KiB } from '../harness/units';
import { alternate, type Figures, type Timing, Trial } from '../load/trial';
import { startFastestOrigin } from '../origins/fastest';
import type { Contender } from '../proxies/contract';
import type { Row, Target } from './rows';

const DISK_SIZE = 8 * GiB;

export interface Standing {
  /** The fastest of the target's peers that ran. */
  peer: string;
  ratio: number;
  /** At 1 the rate meets the target. */
  ofTarget: number;
  /** Undecided when a check failed, or when the target is reached but one of its peers did not run. */
  outcome: 'met' | 'missed' | 'undecided';
}

export interface Contest {
  name: string;
  title: string;
  target: Target;
  origin: string;
  proxies: Record<string, Figures>;
  standing: Standing | undefined;
  aim: { target: Target; standing: Standing | undefined } | undefined;
  /** The proxies that have no HTTP/2, in a row that asks for it. */
  onHttp1: string[];
}

/** Each row has new processes, so that its peak memory is its own. */
export function holdContest(
  row: Row,
  contenders: readonly Contender[],
  core: number,
  timing: Timing,
): Promise<Contest> {
  return withScope(async (scope) => {
    const { name, title, target, needs, connections, fields, memorySize, fullAt } = row;
    const paths = row.paths();
    const tls = needs === 'intercept' ? makeServerIdentity(scope) : undefined;
    const origin = await startFastestOrigin(scope, paths, { tls });
    const setup = { memorySize, originPort: origin.port, core, originCa: tls?.ca };

    const able = contenders.filter(({ abilities }) => abilities.includes(needs));
    const lacking = able.filter(({ abilities }) => row.httpVersion === '2' && !abilities.includes('http2'));
    const trials = [];
    for (const contender of able) {
      // Squid stops storing when its clean-up falls behind, so the peers keep their room.
      const isFull = fullAt !== undefined && contender.name === 'ngcache';
      const proxy = await contender.start(scope, { ...setup, diskSize: isFull ? fullAt : DISK_SIZE });
      const route = {
        proxyPort: proxy.port,
        originPort: origin.port,
        tunnel: needs !== 'forward' && !proxy.isReverse,
        ca: proxy.ca,
        httpVersion: lacking.includes(contender) ? '1.1' : row.httpVersion,
      };
      trials.push(
        new Trial(scope, proxy, origin, core, { route, paths, connections, fields }, isFull ? fullAt / (2 * KiB) : 0),
      );
    }
    const figures = await alternate(trials, timing);
    const proxies = Object.fromEntries(able.map((contender, index) => [contender.name, figures[index]!]));
    const aim = row.aim && { target: row.aim, standing: standingOf(row.aim, proxies) };
    const onHttp1 = lacking.map((contender) => contender.name);
    return { name, title, target, origin: origin.name, proxies, standing: standingOf(target, proxies), aim, onHttp1 };
  });
}

function standingOf(target: Target, proxies: Record<string, Figures>): Standing | undefined {
  const rate = (name: string): number => proxies[name]!.requestsPerSecond.median;
  const rivals = target.peers.filter((name) => name in proxies).sort((a, b) => rate(b) - rate(a));
  const [peer] = rivals;
  if (!peer) return undefined;
  const ratio = rate('ngcache') / rate(peer);
  const isReached = ratio >= target.factor;
  const isSound = ['ngcache', peer].every((name) => proxies[name]!.problems.length === 0);
  const isDecided = isSound && (!isReached || rivals.length === target.peers.length);
  const outcome = isReached ? 'met' : 'missed';
  return { peer, ratio, ofTarget: ratio / target.factor, outcome: isDecided ? outcome : 'undecided' };
}
