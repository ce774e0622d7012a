import type { DiskGuard } from './disk-guard';
import { logSize } from './disk-tier';
import { HitTally, type Tally } from './hit-tally';

/** In milliseconds. */
const POLL_EVERY = 200;
const CHECK_EVERY = 1000;
const HITS_EVERY = 30_000;
const SWEEP_EVERY = 3_600_000;
/** Another process lists a new file well within this time. */
const ORPHAN_GRACE = 2000;
const MOST_UNWRITTEN_HITS = 50_000;

interface Owner {
  maxSize(): number;
  isInUse(key: string): boolean;
  evicted(keys: readonly string[]): void;
}

/** The store's background work: hearing from other processes, counting hits, evicting, and removing orphans. */
export class Maintenance {
  evictions = 0;
  private readonly hits = new HitTally();
  private timers: NodeJS.Timeout[] = [];
  private sweepTimer: NodeJS.Timeout | undefined;
  private evicting: Promise<void> | undefined;
  private mustEvict = false;
  private writingHits: Promise<void> | undefined;

  constructor(
    private readonly disk: DiskGuard,
    private readonly owner: Owner,
  ) {}

  start(): void {
    this.timers = [
      every(POLL_EVERY, () => this.disk.use((tier) => tier.catchUp())),
      every(CHECK_EVERY, () => this.disk.check()),
      every(HITS_EVERY, () => this.writeHits()),
      every(SWEEP_EVERY, () => this.sweep()),
    ];
    this.makeRoom();
    void this.sweep();
  }

  stop(): void {
    for (const timer of [...this.timers, this.sweepTimer]) clearTimeout(timer);
    this.timers = [];
  }

  countHit(key: string, known: Tally | undefined): Tally {
    if (this.hits.size > MOST_UNWRITTEN_HITS && !this.writingHits) void this.writeHits();
    return this.hits.count(key, known);
  }

  /** Starts evicting if the store, at `bytes` or at an unknown size, may be over its limit. */
  makeRoom(bytes: number = Infinity): void {
    if (bytes <= this.limit) return;
    this.mustEvict = true;
    this.evicting ??= this.evict()
      .catch(() => {})
      .finally(() => (this.evicting = undefined));
  }

  /** Resolves when hits are written and the store is within its limit. */
  async settle(): Promise<void> {
    await this.evicting;
    await this.writingHits;
    await this.writeHits();
  }

  /** Deletes body files that a crash left without an entry. */
  async sweep(): Promise<void> {
    const orphans = await this.disk.use((tier) => tier.findOrphans()).catch(() => []);
    if (orphans.length === 0 || this.timers.length === 0) return;
    const remove = (): void => void this.disk.use((tier) => tier.removeUnlisted(orphans)).catch(() => {});
    clearTimeout(this.sweepTimer);
    this.sweepTimer = setTimeout(remove, ORPHAN_GRACE).unref();
  }

  private get limit(): number {
    // The rest is for the write-ahead log, free pages and what arrives while eviction runs.
    return 0.98 * this.owner.maxSize() - 2 * logSize(this.owner.maxSize());
  }

  private async evict(): Promise<void> {
    // The first lap clears the marks, the second spares what is in use, the third only what is pinned.
    let laps = 0;
    while (this.mustEvict && laps < 4) {
      this.mustEvict = false;
      const spared = (key: string): boolean => this.hits.spares(key) || (laps < 3 && this.owner.isInUse(key));
      const { victims, wrapped, usage } = await this.disk.use((tier) => tier.evict(this.limit, spared));
      this.owner.evicted(victims);
      this.evictions += victims.length;
      laps = victims.length > 0 ? 0 : laps + Number(wrapped);
      this.mustEvict ||= usage.bytes > this.limit;
      if (victims.length > 0) await this.disk.use((tier) => tier.shrink(this.owner.maxSize() / 50));
    }
  }

  private writeHits(): Promise<void> {
    if (this.hits.size === 0) return Promise.resolve();
    return (this.writingHits ??= this.disk
      .use((tier) => tier.writeHits(this.hits))
      .catch(() => this.hits.clear())
      .finally(() => (this.writingHits = undefined)));
  }
}

/** Repeats a task without overlapping it and without keeping the process alive. The guard has logged any failure. */
function every(interval: number, task: () => Promise<unknown>): NodeJS.Timeout {
  let running = false;
  return setInterval(() => {
    if (running) return;
    running = true;
    void task()
      .catch(() => {})
      .finally(() => (running = false));
  }, interval).unref();
}
