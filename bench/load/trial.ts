import type { Command } from 'commander';
import { count } from '../harness/command';
import { isPinned, pinGroup } from '../harness/cores';
import { Random } from '../harness/random';
import type { Scope } from '../harness/scope';
import { median, type Spread, spreadOf, sum } from '../harness/statistics';
import { MiB, percent } from '../harness/units';
import { cpuSecondsOf, untilIdle, usageOf } from '../harness/usage';
import type { Origin } from '../origins/contract';
import { sizeOf } from '../origins/objects';
import type { RunningProxy } from '../proxies/contract';
import { Client } from './client';
import type { Load, Tally } from './contract';
import { checkWithCurl } from './curl';
import { REQUEST_FIELDS } from './route';
import { fill, runSockets } from './sockets';
import { isNew, runWrk, withId } from './wrk';

const SAMPLE = 100;
const RECENT = 5000;
const SAMPLE_BYTES = 50 * MiB;
/** No run gets through this many new URLs, so none is asked for twice. */
const IDS_PER_RUN = 100_000_000;

export interface Timing {
  seconds: number;
  rounds: number;
  warmup: number;
}

export interface Run extends Tally {
  cpuSeconds: number;
  loadCpuSeconds: number;
  originRequests: number;
}

/** Medians over the runs. */
export interface Figures {
  requestsPerSecond: Spread;
  bytesPerSecond: number;
  p50Ms: number;
  p99Ms: number;
  cpuMicrosPerRequest: number;
  /** Well under 1, the limit was the load generator, the origin or the disk. */
  busy: number;
  /** The same for the load generator, on its own core. */
  loadBusy: number;
  peakRss: number;
  originShare: number;
  /** The checks that failed. With any, the figures are not of the load that was meant. */
  problems: string[];
  runs: Run[];
}

/** One proxy under one load: the timed runs, and the checks that they measured what they claim to. */
export class Trial {
  private readonly runs: Run[] = [];
  private readonly problems = new Set<string>();
  private readonly random = new Random(1);
  private readonly client: Client;
  private readonly fields: readonly string[];
  private firstNewId = 0;

  constructor(
    scope: Scope,
    private readonly proxy: RunningProxy,
    private readonly origin: Origin,
    private readonly core: number,
    private readonly load: Omit<Load, 'seconds'>,
    /** How many requests go before the warm-up. */
    private readonly prefill: number = 0,
  ) {
    this.client = new Client(scope, load.route);
    this.fields = load.fields ?? REQUEST_FIELDS.curl;
  }

  /** Fills the cache and warms the proxy up. */
  async prepare(seconds: number): Promise<void> {
    // Traffic Server moves its threads as it starts.
    pinGroup(this.proxy.child.pid, this.core);
    const cached = [...new Set(this.load.paths)].filter((path) => !needsOrigin(path));
    // Some caches move an object into memory only when it is asked for again.
    for (let pass = 0; pass < 2; pass++) await fill(this.load.route, cached, this.fields);
    for (let sent = 0; sent < this.prefill;) sent += Math.max(1000, (await this.generate(2)).requests);
    await untilIdle(this.proxy.child.pid);
    await Promise.all([this.generate(seconds), this.checkUnderLoad(seconds)]);
    await untilIdle(this.proxy.child.pid);
  }

  async run(seconds: number): Promise<void> {
    const { pid } = this.proxy.child;
    const asked = await this.origin.requests();
    let [cpuAtStart, loadCpuAtStart] = [0, 0];
    const tally = await this.generate(seconds, () => {
      [cpuAtStart, loadCpuAtStart] = [usageOf(pid).cpuSeconds, cpuSecondsOf(process.pid)];
    });
    const loadCpuSeconds = cpuSecondsOf(process.pid) - loadCpuAtStart;
    await untilIdle(pid);
    if (!this.proxy.child.isRunning) throw new Error(`The proxy exited:\n${this.proxy.child.output}`);
    const cpuSeconds = usageOf(pid).cpuSeconds - cpuAtStart;
    const run = { ...tally, cpuSeconds, loadCpuSeconds, originRequests: (await this.origin.requests()) - asked };
    this.runs.push(run);
    if (!isPinned(pid, this.core)) this.problems.add('a thread left its core');
    this.checkCounts(run);
    await this.checkSample(run).catch((error: Error) => this.problems.add(error.message));
  }

  figures(): Figures {
    const middle = (of: (run: Run) => number): number => median(this.runs.map(of));
    return {
      requestsPerSecond: spreadOf(this.runs.map((run) => run.requests / run.seconds)),
      bytesPerSecond: middle((run) => run.bytes / run.seconds),
      p50Ms: middle((run) => run.p50Ms),
      p99Ms: middle((run) => run.p99Ms),
      cpuMicrosPerRequest: middle((run) => (1e6 * run.cpuSeconds) / run.requests),
      busy: middle((run) => run.cpuSeconds / run.seconds),
      loadBusy: middle((run) => run.loadCpuSeconds / run.seconds),
      peakRss: usageOf(this.proxy.child.pid).peakRss,
      originShare: middle((run) => run.originRequests / run.requests),
      problems: [...this.problems],
      runs: this.runs,
    };
  }

  private generate(seconds: number, onStart?: () => void): Promise<Tally> {
    const load = { ...this.load, seconds, onStart };
    const { tunnel, ca } = load.route;
    return tunnel || ca ? runSockets(load) : runWrk(load, (this.firstNewId += IDS_PER_RUN));
  }

  /** The order of requests is known, and so is how many must have reached the origin and how many bytes came back. */
  private checkCounts({ requests, errors, bytes, originRequests }: Run): void {
    const { connections, paths } = this.load;
    if (requests === 0) this.problems.add('no request was answered');
    if (errors > 0) this.problems.add(`${errors} of ${requests} requests failed`);

    // When a run ends, each connection may have one request unanswered.
    const sent = Array.from({ length: requests + connections + 1 }, (_, index) => paths[index % paths.length]!);
    const most = sent.filter(needsOrigin).length;
    const least = most - connections - 1;
    if (originRequests < least || originRequests > most) {
      this.problems.add(`the origin had ${originRequests} requests, not ${Math.max(0, least)} to ${most}`);
    }
    const sizes = sent.map(sizeOf).sort((a, b) => a - b);
    if (bytes < sum(sizes.slice(0, requests))) this.problems.add('fewer bytes arrived than the bodies hold');
  }

  /** Asks again for URLs of the run, and compares every byte. Those that may be stored must not reach the origin. */
  private async checkSample({ requests }: Run): Promise<void> {
    const { paths, connections } = this.load;
    let id = this.firstNewId;
    const answered = Array.from({ length: Math.max(2, requests - connections) }, (_, index) => {
      const path = paths[index % paths.length]!;
      return isNew(path) ? withId(path, id++) : path;
    });
    // wrk makes the first request only to inspect it.
    answered.shift();
    // A full cache has evicted the earlier ones.
    if (this.prefill > 0) answered.splice(0, answered.length - RECENT);
    let bytes = 0;
    const drawn = Array.from({ length: SAMPLE }, () => this.random.pick(answered));
    const sample = drawn.filter((path, index) => (bytes += sizeOf(path)) <= SAMPLE_BYTES || index === 0);
    const before = await this.origin.requests();
    for (const path of sample) await this.check(path);
    this.client.close();
    const unstored = (await this.origin.requests()) - before - sample.filter(needsOrigin).length;
    if (unstored > 0) this.problems.add(`${percent(unstored / sample.length)} of a sample had not been stored`);
  }

  /** Some faults show only under load. The warm-up is where comparing bytes costs the figures nothing. */
  private async checkUnderLoad(seconds: number): Promise<void> {
    try {
      for (let id = 0, end = performance.now() + seconds * 1000; performance.now() < end; id++) {
        await this.check(withId(this.random.pick(this.load.paths), id));
      }
    } catch (error) {
      this.problems.add((error as Error).message);
    }
  }

  private check(path: string): Promise<unknown> {
    if (this.load.route.httpVersion) return checkWithCurl(this.load.route, path);
    const headers = Object.fromEntries(this.fields.map((field) => field.split(': ') as [string, string]));
    return this.client.get(path, { headers });
  }
}

function needsOrigin(path: string): boolean {
  return isNew(path) || path.startsWith('/pass/');
}

/** Runs take turns, and each round starts with another trial, so that a drifting machine favours none. */
export async function alternate(trials: readonly Trial[], { seconds, rounds, warmup }: Timing): Promise<Figures[]> {
  for (const trial of trials) await trial.prepare(warmup);
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < trials.length; turn++) await trials[(round + turn) % trials.length]!.run(seconds);
  }
  return trials.map((trial) => trial.figures());
}

export function withTimingFlags(command: Command): Command {
  return command
    .option('--seconds <n>', 'length of a timed run', count, 3)
    .option('--rounds <n>', 'timed runs of each proxy', count, 3)
    .option('--warmup <n>', 'seconds of load before them', count, 1);
}
