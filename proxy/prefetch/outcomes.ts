import type { Clock } from '../../cache/contract';
import { BoundedMap } from '../../collections/bounded-map';
import type { PrefetchCounts } from '../activity/stats';

/** A prefetch that no client has asked for within this many milliseconds was wasted. */
const USE_WITHIN = 30_000;
/** A host is left alone for a while once this many of its prefetches, and three in four, were wasted. */
const TOLERATED_WASTE = 8;
const BACK_OFF = 600_000;
const MOST_PENDING = 10_000;

interface HostRecord {
  used: number;
  wasted: number;
  pausedUntil: number;
}

/** Which prefetches paid off, and so which hosts are worth more of them. */
export class Outcomes {
  private readonly pending = new Map<string, { host: string; at: number }>();
  private readonly hosts = new BoundedMap<string, HostRecord>(4096);

  constructor(
    private readonly clock: Clock,
    private readonly counts: PrefetchCounts,
  ) {}

  /** Notes a prefetch that is about to start. False if it should not. */
  begin(key: string, host: string): boolean {
    if (
      this.pending.has(key) ||
      this.pending.size >= MOST_PENDING ||
      this.clock() < (this.hosts.get(host)?.pausedUntil ?? 0)
    )
      return false;
    this.pending.set(key, { host, at: this.clock() });
    return true;
  }

  /** For one that turned out to cost nothing, and so counts neither way. */
  cancel(key: string): void {
    this.pending.delete(key);
  }

  settle(key: string, outcome: 'used' | 'wasted'): void {
    const host = this.pending.size > 0 ? this.pending.get(key)?.host : undefined;
    if (host === undefined) return;
    this.pending.delete(key);
    this.counts[outcome]++;
    const record = this.hosts.get(host) ?? { used: 0, wasted: 0, pausedUntil: 0 };
    record[outcome]++;
    // Halved now and then, so that a good past does not excuse a host for ever.
    if (record.used > 10 * TOLERATED_WASTE || record.wasted > 10 * TOLERATED_WASTE)
      Object.assign(record, { used: record.used >> 1, wasted: record.wasted >> 1 });
    const isWasteful = record.wasted >= TOLERATED_WASTE && record.wasted >= 3 * record.used;
    this.hosts.set(host, isWasteful ? { used: 0, wasted: 0, pausedUntil: this.clock() + BACK_OFF } : record);
  }

  expire(): void {
    for (const [key, { at }] of this.pending) {
      if (Math.abs(this.clock() - at) < USE_WITHIN) return;
      this.settle(key, 'wasted');
    }
  }
}
