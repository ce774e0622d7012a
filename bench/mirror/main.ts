import { benchmark, type CommonFlags, count, run, sizeOption } from '../harness/command';
import { reserveProxyCore } from '../harness/cores';
import { LOOPBACK } from '../harness/ports';
import { printTable, saveResults, verdict } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { formatSpread, median, spreadOf } from '../harness/statistics';
import { mebibytes, times } from '../harness/units';
import { untilIdle, usageOf } from '../harness/usage';
import { startNgcache } from '../proxies/ngcache';
import { pullImage, pushImage } from './image';
import { bytesSent, type Registry, registryVersion, startRegistry } from './registry';

interface Flags extends CommonFlags {
  size: number;
  pulls: number;
  runs: number;
}

interface Round {
  /** Until the last pull has ended. */
  milliseconds: number;
  originBytes: number;
  cpuSeconds: number;
  /** The clients share one core. If this is near the round's time, the mirror waited for them. */
  clientCpuSeconds: number;
}

type Run = Record<'cold' | 'warm', Round>;
type Start = (scope: Scope) => Promise<Registry>;

/** What a mirror goes on to fetch and store after its clients have gone counts for its bytes and CPU, not its time. */
async function round(mirror: Registry, origin: Registry, pulls: number): Promise<Round> {
  const { pid } = mirror.child;
  const clientBefore = process.cpuUsage();
  const [sent, used, began] = [bytesSent(origin), usageOf(pid).cpuSeconds, performance.now()];
  await Promise.all(Array.from({ length: pulls }, (_, index) => pullImage(mirror.url, index === 0)));
  const milliseconds = performance.now() - began;
  const client = process.cpuUsage(clientBefore);
  for (const leader of [origin.child.pid, pid]) await untilIdle(leader);
  return {
    milliseconds,
    originBytes: bytesSent(origin) - sent,
    cpuSeconds: usageOf(pid).cpuSeconds - used,
    clientCpuSeconds: (client.user + client.system) / 1e6,
  };
}

async function compare(scope: Scope, { size, pulls, runs, nodeOptions }: Flags): Promise<Record<string, Run[]>> {
  const core = reserveProxyCore();
  const origin = await startRegistry(scope);
  await pushImage(origin.url, size);
  const config = { mirrors: { 'docker.io': { kind: 'oci', origin: origin.url } } };
  const mirrors: Record<string, Start> = {
    async ngcache(own) {
      const { port, child } = await startNgcache(own, { config, core, nodeOptions });
      return { url: `http://${LOOPBACK}:${port}`, child };
    },
    [`docker-registry ${registryVersion()}`]: (own) => startRegistry(own, origin, core),
  };
  const results: Record<string, Run[]> = {};
  for (let turn = 1; turn <= runs; turn++) {
    for (const [name, start] of Object.entries(mirrors)) {
      console.log(`Run ${turn} of ${runs}: ${name}`);
      await withScope(async (own) => {
        const mirror = await start(own);
        const cold = await round(mirror, origin, pulls);
        (results[name] ??= []).push({ cold, warm: await round(mirror, origin, pulls) });
      });
    }
  }
  return results;
}

const command = benchmark('bench:mirror', 'mirror', "Parallel pulls of an image, beside docker-registry's own mirror.")
  .addOption(sizeOption('--size <size>', 'of the image', '500MiB'))
  .option('--pulls <count>', 'at once', count, 20)
  .option('--runs <count>', 'of each mirror, taken in turns', count, 2);

run<Flags>(command, async (flags) => {
  const results = await withScope((scope) => compare(scope, flags));
  const of = (runs: Run[], state: keyof Run, figure: keyof Round): number[] => runs.map((each) => each[state][figure]);
  printTable(`${flags.pulls} pulls at once of an image of ${mebibytes(flags.size)}`, [
    ['Mirror', 'Cache', 'Milliseconds, median (range)', 'From the origin', 'CPU seconds', "Clients' CPU seconds, most"],
    ...Object.entries(results).flatMap(([name, runs]) =>
      (['cold', 'warm'] as const).map((state) => [
        name,
        state,
        formatSpread(spreadOf(of(runs, state, 'milliseconds'))),
        mebibytes(median(of(runs, state, 'originBytes'))),
        median(of(runs, state, 'cpuSeconds')).toFixed(1),
        Math.max(...of(runs, state, 'clientCpuSeconds')).toFixed(1),
      ]),
    ),
  ]);
  const [own, peer] = Object.values(results) as [Run[], Run[]];
  const ratio = (state: keyof Run, figure: keyof Round): number =>
    median(of(own, state, figure)) / median(of(peer, state, figure));
  const [bytes, cold, warm] = [
    ratio('cold', 'originBytes'),
    ratio('cold', 'milliseconds'),
    ratio('warm', 'milliseconds'),
  ];
  printTable('ngcache against docker-registry', [
    ['Target', 'Ratio', ''],
    ['Fewer origin bytes', times(bytes), verdict(bytes < 1)],
    ['No slower cold', times(cold), verdict(cold <= 1)],
    ['No slower warm', times(warm), verdict(warm <= 1)],
  ]);
  saveResults(flags, { results });
  const isUncounted = [...own, ...peer].some((each) => each.cold.originBytes < flags.size);
  return isUncounted ? ["the origin's log shows less than one image for a cold round"] : [];
});
