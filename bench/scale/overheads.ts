import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import type { Socket } from 'node:net';
import type { StatsView } from '../../admin/shapes';
import { printTable, verdict } from '../harness/results';
import type { Scope } from '../harness/scope';
import { formatSpread } from '../harness/statistics';
import { KiB, mebibytes, times, whole } from '../harness/units';
import { openConnection, requestText, type Route } from '../load/route';
import { alternate, type Figures } from '../load/trial';
import { pathOf } from '../origins/objects';
import { type Ngcache, startNgcache } from '../proxies/ngcache';
import { type Finding, hitTrial, routeThrough, type Setting } from './setting';

// Each compares the hit rate of an ngcache that has more to do with that of a plain one, in alternating runs.

const PATH = pathOf('keep', KiB, 0);

export async function accessLogCost(scope: Scope, setting: Setting): Promise<Finding> {
  const logging = await startNgcache(scope, { ...setting, config: { log: { access: true } } });
  const figures = await besidePlain(scope, setting, logging, 'access log to a file', 0.85);
  await logging.child.stop();
  // A log that drops lines under load would look cheap.
  const logged = await countLines(logging.child.logFile);
  const { answered } = figures;
  const lost = logged < answered ? [`the log has ${logged} lines for ${answered} requests`] : [];
  return { figures: { ...figures, logged }, failures: [...problemsIn(figures), ...lost] };
}

export async function idleConnectionCost(scope: Scope, setting: Setting, count: number): Promise<Finding> {
  const crowded = await startNgcache(scope, { ...setting, config: { timeouts: { keepAlive: '1h' } } });
  const idle: Socket[] = [];
  scope.defer(() => idle.forEach((socket) => socket.destroy()));
  while (idle.length < count) {
    const batch = Array.from({ length: Math.min(100, count - idle.length) }, () =>
      openIdle(routeThrough(crowded, setting)),
    );
    idle.push(...(await Promise.all(batch)));
  }
  const figures = await besidePlain(scope, setting, crowded, `${whole(count)} idle connections`, 0.9);
  const closed = idle.filter((socket) => socket.destroyed).length;
  return {
    figures,
    failures: [...problemsIn(figures), ...(closed > 0 ? [`${closed} idle connections were closed`] : [])],
  };
}

interface Pair {
  plain: Figures;
  burdened: Figures;
  ratio: number;
  /** By the burdened one, warm-up and checks included. */
  answered: number;
}

async function besidePlain(
  scope: Scope,
  setting: Setting,
  proxy: Ngcache,
  burden: string,
  least: number,
): Promise<Pair> {
  const trials = [await startNgcache(scope, setting), proxy].map((each) => hitTrial(scope, each, setting, [PATH]));
  const [plain, burdened] = (await alternate(trials, setting.timing)) as [Figures, Figures];
  const ratio = burdened.requestsPerSecond.median / plain.requestsPerSecond.median;
  const cells = ({ requestsPerSecond, cpuMicrosPerRequest, peakRss }: Figures): string[] => [
    formatSpread(requestsPerSecond),
    cpuMicrosPerRequest.toFixed(1),
    mebibytes(peakRss),
  ];
  printTable(`1 KiB hits with ${burden}`, [
    ['', 'Requests/s (range)', 'CPU µs/req', 'Peak RSS', 'Ratio', `Target ${times(least)}`],
    ['without', ...cells(plain)],
    ['with', ...cells(burdened), times(ratio), verdict(ratio >= least)],
  ]);
  const { requests } = await proxy.api<StatsView>('/api/stats');
  return { plain, burdened, ratio, answered: requests };
}

function problemsIn({ plain, burdened }: Pair): string[] {
  return [...plain.problems, ...burdened.problems];
}

/** Idle as a browser's connection is: after one request. */
async function openIdle(route: Route): Promise<Socket> {
  const socket = await openConnection(route);
  socket.write(requestText(route, PATH));
  await once(socket, 'data', { signal: AbortSignal.timeout(30_000) });
  return socket.on('error', () => {}).resume();
}

async function countLines(file: string): Promise<number> {
  let lines = 0;
  for await (const chunk of createReadStream(file) as AsyncIterable<Buffer>) {
    for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) lines++;
  }
  return lines;
}
