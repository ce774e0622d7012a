import { setTimeout as sleep } from 'node:timers/promises';
import type { Faults } from './faults';
import { childrenOf, remaining, scratchIn } from './leftovers';
import type { ProxyLog } from './proxy-log';
import type { Traffic } from './traffic';
import type { World } from './world';

const LONGEST_WAIT = 10_000;
/** For the proxy to begin storing what the origin has sent. */
const AFTER_STALL = 100;
const TIME_TO_CLEAN_UP = 10_000;

/** `load` brings the moment about: half way through an answer of `origin`, or else when the proxy has started git. */
const MOMENTS: { name: string; load?: string; origin?: string }[] = [
  { name: 'while its git runs', load: 'git clone after a push' },
  { name: 'during a pack', load: 'git clone after a push', origin: 'git' },
  { name: 'during a layer', load: 'image (private)', origin: 'layer storage' },
  { name: 'at any time' },
  { name: 'during npm metadata', load: 'npm mirror (metadata)', origin: 'npm registry' },
  { name: 'during an LFS object', load: 'LFS object (private)', origin: 'LFS storage' },
  { name: 'while its git runs', load: 'git client leaves' },
  { name: 'during a mirrored file', load: 'files mirror', origin: 'files' },
  { name: 'during a tarball', load: 'npm mirror (tarball)', origin: 'tarballs' },
  { name: 'at any time' },
];

/** Kills the proxy at each kind of moment in turn, and checks that nothing of the dead process stays. */
export class Kills {
  /** For each moment that was waited for, the kills that met it. */
  readonly counts: Record<string, number> = {};
  private readonly leftovers: string[] = [];
  private readonly checks: Promise<void>[] = [];
  private turn = 0;

  constructor(
    private readonly world: World,
    private readonly traffic: Traffic,
    private readonly faults: Faults,
    private readonly log: ProxyLog,
  ) {}

  async kill(): Promise<void> {
    const { world } = this;
    const { name, load, origin } = MOMENTS[this.turn++ % MOMENTS.length]!;
    if (load && !(load in this.traffic.outcomes)) return;
    this.counts[name] ??= 0;
    if (load && !(await this.bringAbout(load, origin ? this.untilStall(origin) : this.untilGitRuns()))) return;
    this.counts[name]++;
    const { pid } = world.proxy.child;
    let left: string[] = [];
    await world.killAndRestart(() => {
      this.log.read();
      left = scratchIn(world.scratchDirectory);
    });
    this.checks.push(this.check(pid, left));
  }

  async failures(): Promise<string[]> {
    await Promise.all(this.checks);
    const missed = Object.keys(this.counts).filter((name) => this.counts[name] === 0);
    return [...this.leftovers, ...missed.map((name) => `the proxy was never killed ${name}`)];
  }

  /** Repeats a load until the moment has come, or has been given up. */
  private async bringAbout(load: string, moment: Promise<boolean>): Promise<boolean> {
    let isOver = false;
    const repeat = async (): Promise<void> => {
      while (!isOver) await this.traffic.act(load);
    };
    this.checks.push(repeat());
    return moment.finally(() => (isOver = true));
  }

  private async untilGitRuns(): Promise<boolean> {
    const { proxy, scratchDirectory } = this.world;
    for (const deadline = performance.now() + LONGEST_WAIT; performance.now() < deadline; await sleep(5))
      if (scratchIn(scratchDirectory).length > 0 && childrenOf(proxy.child.pid).length > 0) return true;
    return false;
  }

  private async untilStall(origin: string): Promise<boolean> {
    let callOff!: () => void;
    const stalled = new Promise<boolean>((resolve) => (callOff = this.faults.stallNext(origin, () => resolve(true))));
    const isStalled = await Promise.race([stalled, sleep(LONGEST_WAIT, false)]);
    callOff();
    await sleep(AFTER_STALL);
    return isStalled;
  }

  private async check(pid: number, left: readonly string[]): Promise<void> {
    const [orphans, folders] = await Promise.all([
      remaining(() => childrenOf(pid), TIME_TO_CLEAN_UP),
      remaining(() => scratchIn(this.world.scratchDirectory).filter((name) => left.includes(name)), TIME_TO_CLEAN_UP),
    ]);
    const after = `${TIME_TO_CLEAN_UP / 1000} s after a kill and a restart`;
    if (folders.length > 0)
      this.leftovers.push(`${after}, TMPDIR still has ${folders.length} entries, such as ${folders[0]}`);
    if (orphans.length === 0) return;
    this.leftovers.push(`${after}, ${orphans.length} of the dead proxy's processes still run`);
    try {
      process.kill(-pid, 'SIGKILL');
    } catch {
      // They have ended since.
    }
  }
}
