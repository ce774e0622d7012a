import { Markers } from './bodies/markers';
import { Space } from './bodies/space';
import type { DiskGuard } from './disk-guard';
import { logSize } from './disk-tier';
import { HitTally, type Tally } from './hit-tally';
import { reserveSize } from './sqlite/reserve';

/** In milliseconds. */
const POLL_EVERY = 200;
const CHECK_EVERY = 1000;
const HITS_EVERY = 30_000;
const SWEEP_EVERY = 3_600_000;
/** Another process lists a new file well within this time. */
const ORPHAN_GRACE = 2000;
const MOST_UNWRITTEN_HITS = 50_000;

/** Shares of `maxSize`: the free pages that the database keeps, and as many as it may have before they count. */
const SPARE_PAGES = 0.01;
const MOST_SPARE_PAGES = 0.02;
/** Writes go on beside eviction until the store is this share of `maxSize` over its limit. */
const OVERRUN = 0.005;

interface Owner {
  maxSize(): number;
  evicts(): boolean;
  /** Copies sparse bodies, if there is room for them. */
  repack(signal: AbortSignal): Promise<void>;
  isInUse(key: string): boolean;
  evicted(keys: readonly string[]): void;
}

/** The store's background work: hearing from other processes, counting hits, evicting, and removing orphans. */
export class Maintenance {
  evictions = 0;
  readonly space: Space;
  private readonly hits = new HitTally();
  private timers: NodeJS.Timeout[] = [];
  private sweepTimer: NodeJS.Timeout | undefined;
  private starting: Promise<void> | undefined;
  private evicting: Promise<void> | undefined;
  private waitingForRoom: ((fits: boolean) => void)[] = [];
  private readonly stopped = new AbortController();
  private repacking: Promise<void> | undefined;
  private writingHits: Promise<void> | undefined;

  constructor(
    private readonly disk: DiskGuard,
    markersPath: string,
    private readonly owner: Owner,
  ) {
    this.space = new Space(new Markers(markersPath, () => disk.isReadOnly), {
      maxSize: () => owner.maxSize(),
      limit: () => this.limit,
      listing: (ids) => disk.use((tier) => tier.listing(ids, MOST_SPARE_PAGES * owner.maxSize())),
      evict: () => this.makeRoom(),
    });
  }

  start(): void {
    this.timers = [
      every(POLL_EVERY, () => this.disk.use((tier) => tier.catchUp())),
      every(CHECK_EVERY, () => this.disk.check()),
      every(CHECK_EVERY, () => this.keepMarkers()),
      every(HITS_EVERY, () => this.writeHits()),
      every(SWEEP_EVERY, () => this.sweep()),
    ];
    // The markers of a process that was killed would make the store look fuller than it is.
    this.starting = this.keepMarkers()
      .then(() => this.keepWithinLimit())
      .catch(() => {});
    void this.starting.then(() => this.sweep());
  }

  async stop(): Promise<void> {
    for (const timer of [...this.timers, this.sweepTimer]) clearTimeout(timer);
    this.timers = [];
    this.stopped.abort();
    await this.repacking;
  }

  countHit(key: string, known: Tally | undefined): Tally {
    if (this.hits.size > MOST_UNWRITTEN_HITS && !this.writingHits) void this.writeHits();
    return this.hits.count(key, known);
  }

  /** Starts evicting if the store is over its limit, and resolves when more may be written. Never rejects. */
  async keepWithinLimit(): Promise<void> {
    const free = await this.room().catch(() => 0);
    if (free >= 0) return;
    const evicted = this.makeRoom();
    if (-free > OVERRUN * this.owner.maxSize()) await evicted;
  }

  /** How far the store is below its limit, with what is open in any process. */
  async room(): Promise<number> {
    const open = await this.space.openFiles();
    const spare = MOST_SPARE_PAGES * this.owner.maxSize();
    return this.limit - open.total(await this.disk.use((tier) => tier.listing(open.ids, spare)));
  }

  /** Resolves when hits are written and the store is within its limit. */
  async settle(): Promise<void> {
    await this.starting;
    await this.evicting;
    await this.writingHits;
    await this.writeHits();
  }

  /** Deletes body files that a crash left without an entry, and repacks sparse ones. */
  async sweep(): Promise<void> {
    const orphans = await this.disk.use((tier) => tier.findOrphans()).catch(() => []);
    if (this.timers.length === 0) return;
    if (this.owner.evicts() && this.disk.accepts) {
      this.repacking ??= this.owner
        .repack(this.stopped.signal)
        .catch(() => {})
        .finally(() => (this.repacking = undefined));
    }
    if (orphans.length === 0) return;
    clearTimeout(this.sweepTimer);
    this.sweepTimer = setTimeout(() => void this.removeOrphans(orphans).catch(() => {}), ORPHAN_GRACE).unref();
  }

  private get limit(): number {
    // The rest is for the write-ahead log, free pages and what arrives while eviction runs.
    const maxSize = this.owner.maxSize();
    return this.owner.evicts() ? 0.98 * maxSize - 2 * logSize(maxSize) - reserveSize(maxSize) : Infinity;
  }

  private async removeOrphans(ids: readonly string[]): Promise<void> {
    const open = new Set((await this.space.openFiles()).ids);
    await this.disk.use((tier) => tier.removeUnlisted(ids.filter((id) => !open.has(id))));
  }

  private keepMarkers(): Promise<void> {
    return this.space.keepUp(async (file) => {
      if (!this.disk.accepts) return;
      await this.disk.use((tier) => tier.raiseSize(file));
      await this.disk.use((tier) => tier.removeUnlisted([file.id]));
    });
  }

  /** Resolves to true once the store has been within its limit, or to false when nothing more can be evicted. */
  private makeRoom(): Promise<boolean> {
    return new Promise((resolve) => {
      this.waitingForRoom.push(resolve);
      this.evicting ??= this.evict();
    });
  }

  private async evict(): Promise<void> {
    while (this.waitingForRoom.length > 0) {
      const waiting = this.waitingForRoom.splice(0);
      const fits = await this.evictToLimit().catch(() => false);
      // Free pages are given back behind those who wait, unless there are too many.
      const shrunk = this.disk.use((tier) => tier.shrink(SPARE_PAGES * this.owner.maxSize())).catch(() => {});
      if (await this.hasTooManyFreePages().catch(() => false)) await shrunk;
      for (const resolve of waiting) resolve(fits);
      await shrunk;
    }
    this.evicting = undefined;
  }

  private async evictToLimit(): Promise<boolean> {
    // The first lap clears the marks, the second spares what is in use, the third only what is pinned or open.
    for (let laps = 0; laps < 4;) {
      const open = await this.space.openFiles();
      // Evicting a body that is open would free nothing.
      const spared = (key: string): boolean =>
        this.hits.spares(key) || open.hasKey(key) || (laps < 3 && this.owner.isInUse(key));
      const { victims, wrapped, fits } = await this.disk.use((tier) => tier.evict(this.limit, open, spared));
      this.owner.evicted(victims);
      this.evictions += victims.length;
      if (fits) return true;
      laps = victims.length > 0 ? 0 : laps + Number(wrapped);
    }
    return false;
  }

  private async hasTooManyFreePages(): Promise<boolean> {
    return (await this.disk.use((tier) => tier.unusedBytes())) > MOST_SPARE_PAGES * this.owner.maxSize();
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
