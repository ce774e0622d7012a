import { setTimeout as sleep } from 'node:timers/promises';
import type { Health } from '../../admin/shapes';
import { benchmark, type CommonFlags, count, positive, run } from '../harness/command';
import { printTable, saveResults } from '../harness/results';
import { withScope } from '../harness/scope';
import { whole } from '../harness/units';
import { descriptorsOf } from '../harness/usage';
import { Faults } from './faults';
import { Traffic } from './traffic';
import { growthIn, printTrend, type Sample, sample } from './trend';
import { World } from './world';

const STRIKE_EVERY = 250;
const SAMPLE_EVERY = 1000;
/** Room for admin connections and for what Node opens on first use. */
const SPARE_DESCRIPTORS = 10;

interface Flags extends CommonFlags {
  minutes: number;
  clients: number;
  seed: number;
  kill: boolean;
}

const command = benchmark('soak', 'soak', 'Mixed loads and faults against the real process, with every body checked.')
  .option('--minutes <n>', 'how long', positive, 2)
  .option('--clients <n>', 'at once', count, 24)
  .option('--seed <n>', 'of the random choices; timing still varies', count, 1)
  .option('--no-kill', 'keep one process throughout; otherwise it is killed now and then in the first half');

run<Flags>(command, (flags) =>
  withScope(async (scope) => {
    const world = await World.start(scope, flags.seed, flags.nodeOptions);
    const descriptorsAtStart = descriptorsOf(world.proxy.child.pid);
    const [traffic, faults] = [new Traffic(world), new Faults(world)];
    for (const origin of world.origins) origin.conduct = (_request, path) => faults.conduct(path);
    console.log(`Soaking for ${flags.minutes} min`);
    const samples = await soak(world, traffic, faults, flags);

    traffic.print();
    printCounts('Faults', faults.counts);
    printCounts('Why requests broke', traffic.causes);
    printTrend(samples);
    const failures = [...traffic.failures(), ...growthIn(samples), ...(await checkAtRest(world, descriptorsAtStart))];
    saveResults(flags, {
      requests: traffic.outcomes,
      causes: traffic.causes,
      faults: faults.counts,
      samples,
      failures,
    });
    return failures;
  }),
);

async function soak(
  world: World,
  traffic: Traffic,
  faults: Faults,
  { minutes, clients, kill }: Flags,
): Promise<Sample[]> {
  const [began, duration] = [performance.now(), minutes * 60_000];
  const elapsed = (): number => performance.now() - began;
  const isAlive = (): boolean => world.restarting !== undefined || world.proxy.child.isRunning;
  const repeat = async (step: () => Promise<unknown>, pause = 0): Promise<void> => {
    while (elapsed() < duration && isAlive()) {
      await step();
      if (pause) await sleep(pause);
    }
  };

  // Kills end at half time, so that the last process lives long enough to show a trend.
  const nextKill = (): number => elapsed() + Math.min(30_000, duration / 8) * (0.5 + world.random.next());
  let killAt = kill ? nextKill() : Infinity;
  const disturb = async (): Promise<void> => {
    if (elapsed() < killAt || killAt > duration / 2) return faults.strike();
    await faults.kill();
    killAt = nextKill();
  };

  const samples: Sample[] = [];
  const measure = async (): Promise<void> => {
    if (!world.restarting) samples.push(await sample(world.proxy, elapsed() / 1000));
  };
  await Promise.all([
    repeat(measure, SAMPLE_EVERY),
    repeat(disturb, STRIKE_EVERY),
    ...Array.from({ length: clients }, () => repeat(() => traffic.act())),
  ]);
  return samples;
}

/** With every connection gone, whatever is still open has leaked. */
async function checkAtRest({ proxy, client, tunnelClient, origins }: World, atStart: number): Promise<string[]> {
  if (!proxy.child.isRunning) return [`the proxy exited by itself:\n${proxy.child.output}`];
  for (const origin of origins) origin.conduct = () => ({});
  client.close();
  tunnelClient.close();
  for (const origin of origins) origin.dropConnections();
  const isLeaking = (): boolean => descriptorsOf(proxy.child.pid) > atStart + SPARE_DESCRIPTORS;
  for (let waits = 0; waits < 30 && isLeaking(); waits++) await sleep(500);
  const report = `${descriptorsOf(proxy.child.pid)} descriptors are open at rest, and ${atStart} were at the start`;
  console.log(report);
  const failures = isLeaking() ? [report] : [];
  const { problems } = await proxy.api<Health>('/healthz');
  return [...failures, ...problems.map((problem) => `the proxy is degraded: ${problem}`)];
}

function printCounts(title: string, counts: Record<string, number>): void {
  printTable(title, [['What', 'Times'], ...Object.entries(counts).map(([name, times]) => [name, whole(times)])]);
}
