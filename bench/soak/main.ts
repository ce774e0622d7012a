import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import type { Health } from '../../admin/shapes';
import { benchmark, choiceOption, type CommonFlags, count, positive, run } from '../harness/command';
import { printTable, saveResults } from '../harness/results';
import { withScope } from '../harness/scope';
import { mebibytes, percent, whole } from '../harness/units';
import { descriptorsOf, timeWithoutCore } from '../harness/usage';
import { Faults } from './faults';
import { Kills } from './kills';
import { childrenOf, remaining, scratchIn, sizeOfTree } from './leftovers';
import { LOADS } from './loads';
import { ProxyLog } from './proxy-log';
import { Traffic } from './traffic';
import { growthIn, measureDisk, oversizeIn, printTrend, type Sample, sample, SHORTEST_JUDGED } from './trend';
import { World } from './world';

const STRIKE_EVERY = 250;
const SAMPLE_EVERY = 1000;
const REPORT_EVERY = 300;
/** Room for admin connections and for what Node opens on first use. */
const SPARE_DESCRIPTORS = 10;
const TIME_TO_REST = 15_000;
/** The proxy keeps a scratch repository for a minute after its last use. */
const TIME_TO_REMOVE_SCRATCH = 75_000;

interface Flags extends CommonFlags {
  minutes: number;
  clients: number;
  loads: string[];
  seed: number;
  kill: boolean;
}

const command = benchmark('soak', 'soak', 'Mixed loads and faults against the real process, with every body checked.')
  .option('--minutes <n>', 'how long', positive, 5)
  .option('--clients <n>', 'at once', count, 24)
  .addOption(choiceOption('--loads <names>', Object.keys(LOADS)))
  .option('--seed <n>', 'of the random choices; timing still varies', count, 1)
  .option('--no-kill', 'keep one process throughout; otherwise it is killed now and then in the first third');

run<Flags>(command, (flags) =>
  withScope(async (scope) => {
    const world = await World.start(scope, flags.seed, flags.nodeOptions);
    const descriptorsAtStart = descriptorsOf(world.proxy.child.pid);
    const [traffic, faults, log] = [
      new Traffic(world, flags.loads),
      new Faults(world),
      new ProxyLog(world.proxy.child.logFile),
    ];
    const kills = new Kills(world, traffic, faults, log);
    const seconds = flags.minutes * 60;
    console.log(`Soaking for ${flags.minutes} min`);
    const { samples, errors } = await soak(world, traffic, faults, kills, flags);
    const ofKills = await kills.failures();
    faults.end();
    log.read();

    traffic.print();
    printCounts('Faults', faults.counts);
    printCounts('Answers spoiled, by origin', faults.spoiled);
    printCounts('Kills', kills.counts);
    printCounts('Why requests broke', traffic.causes);
    printCounts("The proxy's warnings", log.counts);
    printTrend(samples);
    console.log(`\nThe whole run has ${mebibytes(await sizeOfTree(world.directory))} on disk.`);
    // The origins and clients are in this process, so on a busy machine they cause timeouts of their own.
    console.log(`The soak waited for a core ${percent(timeWithoutCore() / performance.now())} of the time.`);
    const failures = [
      ...errors,
      ...traffic.failures(),
      ...faults.failures(),
      ...ofKills,
      ...oversizeIn(samples),
      ...growthIn(samples, seconds),
      ...(world.proxy.child.isRunning
        ? await checkAtRest(world, descriptorsAtStart, seconds >= SHORTEST_JUDGED)
        : [`the proxy exited by itself:\n${log.end}`]),
    ];
    saveResults(flags, {
      requests: traffic.outcomes,
      hits: traffic.hits,
      causes: traffic.causes,
      faults: faults.counts,
      spoiled: faults.spoiled,
      kills: kills.counts,
      warnings: log.counts,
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
  kills: Kills,
  { minutes, clients, kill }: Flags,
): Promise<{ samples: Sample[]; errors: string[] }> {
  const [began, duration] = [performance.now(), minutes * 60_000];
  const elapsed = (): number => performance.now() - began;
  const isAlive = (): boolean => world.restarting !== undefined || world.proxy.child.isRunning;
  // A step that throws ends the run, but what was counted so far is still reported.
  const errors: string[] = [];
  const repeat = async (step: () => Promise<unknown>, pause = 0): Promise<void> => {
    while (elapsed() < duration && isAlive() && errors.length === 0) {
      await step().catch((error: Error) => errors.push(`the run ended early: ${inspect(error)}`));
      if (pause) await sleep(pause);
    }
  };

  // Kills end early, so that the last process has warmed up when the second half begins.
  const nextKill = (): number => elapsed() + Math.min(30_000, duration / 48) * (0.5 + world.random.next());
  let killAt = kill ? nextKill() : Infinity;
  const disturb = async (): Promise<void> => {
    if (elapsed() < killAt || elapsed() > duration / 3) return faults.strike();
    await kills.kill();
    killAt = nextKill();
  };

  const samples: Sample[] = [];
  let disk = await measureDisk(world);
  const measure = async (): Promise<void> => {
    if (world.restarting) return;
    const taken = sample(world, elapsed() / 1000, disk);
    if (samples.push(taken) % REPORT_EVERY === 0) console.log(`${whole(taken.seconds)} s: RSS ${mebibytes(taken.rss)}`);
  };
  await Promise.all([
    repeat(measure, SAMPLE_EVERY),
    repeat(async () => (disk = await measureDisk(world)), SAMPLE_EVERY),
    repeat(disturb, STRIKE_EVERY),
    ...Array.from({ length: clients }, () => repeat(() => traffic.act())),
  ]);
  return { samples, errors };
}

/** With every connection gone, whatever is still there has leaked. */
async function checkAtRest(world: World, atStart: number, waitsForScratch: boolean): Promise<string[]> {
  const { pid } = world.proxy.child;
  world.dropConnections();
  const descriptors = (): string =>
    `${descriptorsOf(pid)} descriptors are open at rest, and ${atStart} were at the start`;
  const leaks = (): string[] => [
    ...(descriptorsOf(pid) > atStart + SPARE_DESCRIPTORS ? [descriptors()] : []),
    ...childrenOf(pid)
      .slice(0, 1)
      .map(() => `${childrenOf(pid).length} child processes are there at rest`),
  ];
  const failures = await remaining(leaks, TIME_TO_REST);
  console.log(`\n${descriptors()}`);
  const { problems } = await world.proxy.api<Health>('/healthz');
  failures.push(...problems.map((problem) => `the proxy is degraded: ${problem}`));
  if (!waitsForScratch) await world.proxy.child.stop();
  const folders = await remaining(
    () => scratchIn(world.scratchDirectory),
    waitsForScratch ? TIME_TO_REMOVE_SCRATCH : 0,
  );
  const report = `TMPDIR has ${folders.length} entries ${waitsForScratch ? 'at rest' : 'after a stop'}`;
  console.log(report);
  return folders.length > 0 ? [...failures, `${report}, such as ${folders[0]}`] : failures;
}

function printCounts(title: string, counts: Record<string, number>): void {
  printTable(title, [['What', 'Times'], ...Object.entries(counts).map(([name, times]) => [name, whole(times)])]);
}
