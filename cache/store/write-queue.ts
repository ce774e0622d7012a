import {
  type Edit,
  emptyEntry,
  type Entry,
  type EntryFilter,
  expiring,
  invalidating,
  isWorthKeeping,
  matchesFilter,
} from '../entry';
import type { Variant } from '../variant';

interface Queued {
  readonly edit: Edit;
  /** The variant that the edit adds. Only such an edit may be dropped: losing it costs no more than a miss. */
  readonly adds?: Variant;
}

export interface Batch {
  readonly edits: ReadonlyMap<string, Edit>;
  readonly purged: { filter: EntryFilter; at: number }[];
  /** Call it as soon as the batch is committed. Until then, lookups have it applied. */
  committed(): void;
  /** Puts back what must not be lost, after the batch has failed. */
  restore(): void;
}

/** Beyond this many keys, the edits that a failing store could not take are given up. */
const MOST_RESTORED = 50_000;
const MOST_RESTORED_PER_KEY = 8;

/** A transaction holds up the event loop, so one takes no more than this. */
const MOST_KEYS = 1000;
const KEY_OVERHEAD = 1000;

/** Edits that wait to be written together. */
export class WriteQueue {
  private queued = new Map<string, Queued[]>();
  /** The edits of the batch that is neither committed nor restored. */
  private taken: Batch['edits'] | undefined;
  private purged: Batch['purged'] = [];
  private bodyBytes = 0;

  get isEmpty(): boolean {
    return this.queued.size === 0 && this.purged.length === 0;
  }

  /** The number of keys. */
  get size(): number {
    return this.queued.size;
  }

  /** Roughly the memory that the queue holds on to. */
  get bytes(): number {
    return this.bodyBytes + this.queued.size * KEY_OVERHEAD;
  }

  has(key: string): boolean {
    return this.queued.has(key);
  }

  /** The entry as it will be once the queued edits are written. */
  applyTo(key: string, stored: Entry | undefined): Entry | undefined {
    const list = this.queued.get(key);
    const taken = this.taken?.get(key);
    if (!list && !taken) return stored;
    let entry = stored ?? emptyEntry(key);
    if (taken) entry = taken(entry);
    if (list) entry = combined(list)(entry);
    return isWorthKeeping(entry) ? entry : undefined;
  }

  push(key: string, edit: Edit, adds?: Variant): void {
    const edits = this.queued.get(key);
    if (edits) edits.push({ edit, adds });
    else this.queued.set(key, [{ edit, adds }]);
    this.bodyBytes += adds?.bytes?.length ?? 0;
  }

  /** Has the next batch tell other processes of a purge. */
  announce(filter: EntryFilter, at: number): void {
    this.purged.push({ filter, at });
  }

  /** Forgets the responses that a purge covers. */
  dropAdditions(filter: EntryFilter, requestedBy: number): void {
    for (const key of 'url' in filter ? [filter.url] : this.queued.keys()) {
      const covered = ({ adds }: Queued): boolean =>
        adds !== undefined &&
        adds.record.requestedAt <= requestedBy &&
        matchesFilter(filter, key, { ...emptyEntry(key), variants: [adds] });
      const edits = this.queued.get(key);
      if (edits?.some(covered)) {
        this.queued.set(
          key,
          edits.filter((queued) => !covered(queued)),
        );
      }
    }
  }

  take(mostBytes: number): Batch {
    const { purged } = this;
    const queued = new Map<string, Queued[]>();
    const edits = new Map<string, Edit>();
    let bytes = 0;
    for (const [key, list] of this.queued) {
      if (queued.size === MOST_KEYS || bytes + queued.size * KEY_OVERHEAD >= mostBytes) break;
      queued.set(key, list);
      edits.set(key, combined(list));
      for (const { adds } of list) bytes += adds?.bytes?.length ?? 0;
    }
    const isPartial = queued.size < this.queued.size;
    if (isPartial) for (const key of queued.keys()) this.queued.delete(key);
    else this.queued = new Map();
    this.bodyBytes = isPartial ? this.bodyBytes - bytes : 0;
    // Other processes must hear of a purge no later than it is written, or they could store what it covers.
    this.purged = [];
    this.taken = edits;
    const restore = (): void => {
      this.taken = undefined;
      this.purged = [...purged, ...this.purged].slice(-MOST_RESTORED);
      for (const [key, list] of queued) {
        const kept = worthRestoring(list);
        if (kept.length === 0 || this.queued.size >= MOST_RESTORED) continue;
        this.queued.set(key, [...kept, ...(this.queued.get(key) ?? [])]);
      }
    };
    return { edits, purged, committed: () => (this.taken = undefined), restore };
  }
}

/** The latest edits, and from before them what keeps an outdated response from being served. */
function worthRestoring(list: readonly Queued[]): Queued[] {
  const kept = list.filter(({ adds }) => !adds);
  const needed = [invalidating, expiring].map((wanted) => kept.findLastIndex(({ edit }) => edit === wanted));
  return kept.filter((_, index) => index >= kept.length - MOST_RESTORED_PER_KEY || needed.includes(index));
}

function combined(list: readonly Queued[]): Edit {
  return list.length === 1 ? list[0]!.edit : (entry) => list.reduce((result, { edit }) => edit(result), entry);
}
