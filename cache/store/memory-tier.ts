import { crc32 } from 'node:zlib';
import { type Entry, type EntryFilter, matchesFilter } from '../entry';

/** What an entry's objects take on the heap, with the collector's slack, beside its text and body. */
const VARIANT_OVERHEAD = 2600;
/** A field is held as lines, as names and in the prebuilt head. */
const FIELD_OVERHEAD = 48;

interface Slot {
  entry: Entry;
  weight: number;
  visited: boolean;
}

/** Entries in memory, bounded in bytes and evicted by SIEVE. */
export class MemoryTier {
  bytes = 0;
  private readonly slots = new Map<string, Slot>();
  /** A Map's iterator sees later insertions, which makes it SIEVE's hand. */
  private hand: Iterator<Slot> | undefined;
  private writesSinceEviction = 0;
  private readonly recentlyOffered = new Uint32Array(65_536);

  constructor(private readonly capacity: () => number) {}

  get size(): number {
    return this.slots.size;
  }

  /** Looks without counting as a use. */
  peek(key: string): Entry | undefined {
    return this.slots.get(key)?.entry;
  }

  get(key: string): Entry | undefined {
    const slot = this.slots.get(key);
    if (slot) slot.visited = true;
    return slot?.entry;
  }

  set(entry: Entry): void {
    const weight = weigh(entry);
    if (weight > this.capacity() / 2) return this.delete(entry.key);
    const slot = this.slots.get(entry.key);
    this.bytes += weight - (slot?.weight ?? 0);
    if (slot) Object.assign(slot, { entry, weight });
    else this.slots.set(entry.key, { entry, weight, visited: false });
    // An iterator that rests keeps every table that the map has outgrown alive.
    if (++this.writesSinceEviction > this.slots.size) this.hand = undefined;
    while (this.bytes > this.capacity()) this.evictOne();
  }

  /** Takes an entry from disk if there is room, or if it was offered a moment ago too. Churn costs more than it saves. */
  offer(entry: Entry): void {
    const hash = crc32(entry.key);
    const place = hash % Math.min(this.recentlyOffered.length, 256 + (this.slots.size >> 3));
    if (this.bytes < 0.95 * this.capacity() || this.recentlyOffered[place] === hash) this.set(entry);
    else this.recentlyOffered[place] = hash;
  }

  delete(key: string): void {
    const slot = this.slots.get(key);
    if (!slot) return;
    this.bytes -= slot.weight;
    this.slots.delete(key);
  }

  deleteMatching(filter: EntryFilter): void {
    if ('url' in filter) return this.delete(filter.url);
    for (const [key, { entry }] of this.slots) if (matchesFilter(filter, key, entry)) this.delete(key);
  }

  private evictOne(): void {
    this.writesSinceEviction = 0;
    for (;;) {
      const step = (this.hand ??= this.slots.values()).next();
      if (step.done) this.hand = undefined;
      else if (step.value.visited) step.value.visited = false;
      else return this.delete(step.value.entry.key);
    }
  }
}

function weigh({ key, variants }: Entry): number {
  let weight = 200 + key.length;
  for (const { record, bytes } of variants) {
    weight += VARIANT_OVERHEAD + (bytes?.length ?? 0);
    for (const text of record.fields) weight += FIELD_OVERHEAD + 2 * text.length;
    for (const [, value] of record.selector) weight += FIELD_OVERHEAD + (value?.length ?? 0);
  }
  return weight;
}
