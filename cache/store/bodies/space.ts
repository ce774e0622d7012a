import { setTimeout as delay } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import type { Markers, OpenFile } from './markers';

/** Open files that together take no more than this share of `maxSize` are not worth a marker or a wait. */
const UNMARKED_SHARE = 1 / 500;
/** A file is given room for a quarter more than it has, within these bounds, so that it need not ask for every block. */
const AHEAD_SHARE = 1 / 200;
const MOST_AHEAD = 32 * 1024 * 1024;
/** How long a client may be kept waiting, in milliseconds: for room that other downloads have given up, and in all. */
const RIVAL_PATIENCE = 1000;
const PATIENCE = 3000;
const RETRY_EVERY = 20;
/** Stands for files that have left the database and are yet to be deleted. */
const DELETING = 'deleting';

/** What the database counts. */
export interface Listing {
  /** The database itself and the files that it lists. */
  readonly bytes: number;
  /** The sizes that it has for those of the files asked about that it lists. */
  readonly sizes: ReadonlyMap<string, number>;
}

/** The body files that are open, in any process. */
export interface OpenFiles {
  readonly ids: readonly string[];
  hasKey(key: string): boolean;
  /** What the store takes with them. */
  total(listing: Listing): number;
}

interface Owner {
  maxSize(): number;
  /** What the database and the body files may take together. */
  limit(): number;
  listing(ids: readonly string[]): Promise<Listing>;
  /** Resolves to true once the store has been within its limit, or to false when nothing is left to evict. */
  evict(): Promise<boolean>;
}

/** A body that wants its file to grow. */
export interface Growth {
  /** What the file will take once the bytes that have arrived are written. */
  readonly bytes: number;
  /** What it will take in the end: undefined if that is unknown, Infinity if it will not be kept. */
  readonly expected: number | undefined;
  /** Whether waiting for room holds anyone up. */
  isUrgent(): boolean;
}

/** The room that one open body file takes. */
export interface Reservation {
  readonly bytes: number;
  /** Resolves to whether the file may grow. One call at a time. */
  grow(growth: Growth): Promise<boolean>;
  /** Refuses a growth that is waiting. */
  cancel(): void;
  /** Call it when the file is closed, and either listed or deleted. */
  release(): Promise<void>;
}

type OwnFile = { -readonly [Key in keyof OpenFile]: OpenFile[Key] };

interface Request extends Growth {
  readonly file: OwnFile;
  readonly granted: number;
  urgentSince?: number;
  resolve(isGranted: boolean): void;
}

/**
 * Keeps body files within the size limit. The database counts the files that it lists; this adds what any process
 * has open beyond that: files that are growing, and deleted ones that are still being read. A file grows only after
 * room has been made. A process marks what it wants before it looks at the total, so two never take the same room.
 */
export class Space {
  private readonly own = new Set<OwnFile>();
  private readonly unmarked = new Set<OwnFile>();
  private readonly requests = new Map<OwnFile, Request>();
  private readonly deleting = new Set<OpenFile>();
  private others: readonly OpenFile[] = [];
  private isServing = false;

  constructor(
    private readonly markers: Markers,
    private readonly owner: Owner,
  ) {}

  /** Counts a file of `bytes` for as long as it is open. */
  reserve(id: string, key: string, bytes: number): Reservation {
    const file = { id, keyHash: crc32(key), bytes, expected: bytes };
    this.own.add(file);
    this.unmarked.add(file);
    if (!this.mayStayUnmarked(file, 0)) void this.mark(file);
    const cancel = (): void => this.answer(this.requests.get(file), false);
    return {
      get bytes() {
        return file.bytes;
      },
      grow: (growth) => this.grow(file, growth),
      cancel,
      release: () => {
        cancel();
        this.own.delete(file);
        this.unmarked.delete(file);
        return this.markers.delete(file);
      },
    };
  }

  /** Call it before the commit that frees files of so many bytes, and the result when they are deleted. */
  beginDeleting(bytes: number): () => Promise<void> {
    const files = { id: DELETING, keyHash: 0, bytes, expected: 0 };
    if (bytes > this.owner.maxSize() * UNMARKED_SHARE) {
      this.deleting.add(files);
      this.markers.setNow(files);
    }
    return () => {
      this.deleting.delete(files);
      return this.markers.delete(files);
    };
  }

  /** Ask this before the database: a file is listed or deleted before it loses its marker, so it is never missed. */
  async openFiles(): Promise<OpenFiles> {
    const others = (this.others = (await this.markers.others()).filter(({ id }) => id !== DELETING));
    const files = [...this.own, ...others];
    const hashes = new Set(files.map(({ keyHash }) => keyHash));
    return {
      ids: files.map(({ id }) => id),
      hasKey: (key) => hashes.size > 0 && hashes.has(crc32(key)),
      total: (listing) => totalOf(listing, files),
    };
  }

  /** Call it every second or so. `settle` deals with a file that a process had open when it died. */
  async keepUp(settle: (file: OpenFile) => Promise<void>): Promise<void> {
    await this.markers.touch();
    await this.markers.removeStale(async (file) => (file.id === DELETING ? undefined : settle(file)));
  }

  private grow(file: OwnFile, growth: Growth): Promise<boolean> {
    if (growth.bytes <= file.bytes) return Promise.resolve(true);
    if (this.mayStayUnmarked(file, growth.bytes - file.bytes)) {
      file.bytes = file.expected = growth.bytes;
      return Promise.resolve(true);
    }
    return new Promise((resolve) => {
      this.requests.set(file, { ...growth, file, granted: file.bytes, resolve });
      if (!this.isServing) void this.serve();
    });
  }

  private mayStayUnmarked(file: OwnFile, growth: number): boolean {
    if (!this.unmarked.has(file)) return false;
    let bytes = growth;
    for (const other of this.unmarked) bytes += other.bytes;
    return bytes <= this.owner.maxSize() * UNMARKED_SHARE;
  }

  private async mark(file: OwnFile): Promise<void> {
    this.unmarked.delete(file);
    if (this.own.has(file)) await this.markers.set(file);
  }

  private async serve(): Promise<void> {
    this.isServing = true;
    // Eviction can take long, as when another process holds the write lock.
    const timer = setInterval(() => {
      for (const request of this.requests.values()) if (hasWaited(request, PATIENCE)) this.answer(request, false);
    }, PATIENCE / 10);
    while (this.requests.size > 0) {
      const round = [...this.requests.values()];
      try {
        await this.decide(round);
      } catch {
        // The store has logged its failure.
        for (const request of round) this.answer(request, false);
      }
      const waiting = round.filter((request) => this.isPending(request));
      // Stalled clients can keep a request waiting for long, and each round tries to evict.
      if (waiting.length > 0) await delay(RETRY_EVERY * (waiting.some((request) => request.isUrgent()) ? 1 : 10));
    }
    clearInterval(timer);
    this.isServing = false;
  }

  private async decide(round: Request[]): Promise<void> {
    const most = Math.min(MOST_AHEAD, this.owner.maxSize() * AHEAD_SHARE);
    for (const { file, bytes, expected } of round) {
      // A body of unknown length is taken to be two thirds through.
      file.expected = Math.max(bytes, expected ?? Math.ceil(1.5 * bytes));
      file.bytes = Math.min(file.expected, bytes + Math.floor(Math.min(most, bytes / 4)));
    }
    await Promise.all(round.map(({ file }) => this.mark(file)));
    const limit = this.owner.limit();
    let total = this.total(await this.look());
    let granted = round;
    if (total > limit) {
      if (!(await this.owner.evict())) granted = this.ration(round, await this.look(), limit);
      total = limit;
    }
    await this.deletions(limit - total, granted);
    for (const request of granted) this.answer(request, true);
  }

  /** Waits until the files that are being deleted now take no more than `free`. */
  private async deletions(free: number, requests: readonly Request[]): Promise<void> {
    let first: Set<unknown> | undefined;
    while (requests.some((request) => this.isPending(request))) {
      const marked = (await this.markers.others()).filter(({ id }) => id === DELETING);
      const sizes = new Map<unknown, number>(marked.map(({ name, bytes }) => [name, bytes]));
      for (const files of this.deleting) sizes.set(files, files.bytes);
      first ??= new Set(sizes.keys());
      if ([...first].reduce((sum: number, files) => sum + (sizes.get(files) ?? 0), 0) <= free) return;
      await delay(2);
    }
  }

  /** Returns what fits. Of the rest, the favoured wait for the room that the others now give up. */
  private ration(round: Request[], listing: Listing, limit: number): Request[] {
    const ranked = round.filter((request) => this.isPending(request)).sort((a, b) => byProgress(a.file, b.file));
    const favoured = this.favoured(limit - this.total(listing));
    const losers = ranked.filter(({ file }) => !favoured.has(file));
    const queue = [...ranked.filter((request) => !losers.includes(request)), ...losers];
    while (queue.length > 0 && this.total(listing) > limit) {
      const request = queue.pop()!;
      request.file.bytes = request.granted;
      if (losers.includes(request) || hasWaited(request, RIVAL_PATIENCE)) this.answer(request, false);
      else void this.mark(request.file);
    }
    return queue;
  }

  /**
   * When the growing files do not all fit: those that would if the rest were given up, the furthest along first.
   * Every process comes to the same choice, so that some are completed rather than none.
   */
  private favoured(free: number): Set<OpenFile> {
    const isRival = (file: OpenFile): boolean => file.expected !== file.bytes || this.requests.has(file);
    const rivals = [...this.own, ...this.others].filter(isRival).sort(byProgress);
    let room = rivals.reduce((sum, { bytes }) => sum + bytes, free);
    const favoured = new Set<OpenFile>();
    for (const file of rivals) {
      if (file.expected === 0 || file.expected > room) continue;
      room -= file.expected;
      favoured.add(file);
    }
    return favoured;
  }

  private isPending(request: Request): boolean {
    return this.requests.get(request.file) === request;
  }

  private answer(request: Request | undefined, isGranted: boolean): void {
    if (!request || !this.isPending(request)) return;
    const { file } = request;
    this.requests.delete(file);
    if (!isGranted) {
      file.bytes = request.granted;
      file.expected = 0;
      void this.mark(file);
    }
    request.resolve(isGranted);
  }

  private async look(): Promise<Listing> {
    return this.owner.listing((await this.openFiles()).ids);
  }

  private total(listing: Listing): number {
    return totalOf(listing, [...this.own, ...this.others]);
  }
}

function totalOf({ bytes, sizes }: Listing, files: readonly OpenFile[]): number {
  const largest = new Map<string, number>();
  for (const file of files) largest.set(file.id, Math.max(file.bytes, largest.get(file.id) ?? 0));
  let total = bytes;
  for (const [id, size] of largest) total += Math.max(0, size - (sizes.get(id) ?? 0));
  return total;
}

/** The clock starts when the request is first seen to hold someone up. */
function hasWaited(request: Request, patience: number): boolean {
  if (request.isUrgent()) request.urgentSince ??= performance.now();
  return performance.now() - (request.urgentSince ?? Infinity) > patience;
}

function byProgress(a: OpenFile, b: OpenFile): number {
  return b.bytes - a.bytes || (a.id < b.id ? -1 : 1);
}
