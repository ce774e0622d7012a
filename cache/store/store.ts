import type { Logger } from 'pino';
import type { CacheSettings } from '../contract';
import {
  adding,
  type Edit,
  type Entry,
  type EntryFilter,
  expiring,
  invalidating,
  isWorthKeeping,
  purging,
  removing,
} from '../entry';
import type { Variant } from '../variant';
import { Body, newBodyId } from './bodies/body';
import { BodyFile } from './bodies/body-file';
import { repackSparseBodies } from './bodies/repack';
import { WriteBehind } from './bodies/write-behind';
import type { Listed, Position, Query } from './catalog';
import type { Change } from './change-feed';
import { DiskGuard } from './disk-guard';
import type { Usage } from './eviction';
import type { Tally } from './hit-tally';
import { Loader } from './loader';
import { MemoryTier } from './memory-tier';
import { Maintenance } from './maintenance';
import { isFull, ReadOnly } from './sqlite/database';
import type { Rewrite } from './write-entries';
import { WriteQueue } from './write-queue';
import { Writer } from './writer';
import { bodiesPath, markersPath } from './directory';

/** The part of the cache that has responses on their way to the store. */
interface Traffic {
  isInUse(key: string): boolean;
  /** Responses that match and were requested by that time must not be stored. */
  purged(filter: EntryFilter, requestedBy: number): void;
}

/** Entries in memory over entries on disk. Edits show at once and are written in groups; a failing disk is bypassed. */
export class Store {
  traffic: Traffic | undefined;
  private readonly memory: MemoryTier;
  private readonly disk: DiskGuard;
  private readonly maintenance: Maintenance;
  private readonly loader: Loader;
  private readonly queue = new WriteQueue();
  private readonly writer: Writer;
  private readonly bodies: string;
  private readonly writeBehind = new WriteBehind();
  private readonly background = new Set<Promise<unknown>>();

  private constructor(
    private readonly settings: () => CacheSettings,
    private readonly clock: () => number,
    log: Logger,
  ) {
    const { dir, maxSize } = settings();
    this.bodies = bodiesPath(dir);
    this.memory = new MemoryTier(() => settings().memorySize);
    this.disk = new DiskGuard(dir, maxSize, log, {
      changed: (change) => this.apply(change),
      deleting: (bytes) => this.maintenance.space.beginDeleting(bytes),
      replaced: () => {
        this.forget({ all: true }, Infinity);
        void this.maintenance.sweep();
      },
    });
    this.maintenance = new Maintenance(this.disk, markersPath(dir), {
      maxSize: () => settings().maxSize,
      evicts: () => settings().evicts && !this.isReadOnly,
      repack: (signal) => this.repack(signal),
      isInUse: (key) => this.traffic?.isInUse(key) ?? false,
      evicted: (keys) => this.apply({ rewritten: [...keys] }),
    });
    this.writer = new Writer(this.queue, this.disk, {
      maxSize: () => settings().maxSize,
      written: (rewrite) => this.reconcile(rewrite),
      failed: (keys) => this.apply({ rewritten: keys }),
      keepWithinLimit: () => this.maintenance.keepWithinLimit(),
    });
    this.loader = new Loader({
      read: (keys) => this.disk.use((tier) => tier.read(keys, (key, stored) => this.queue.applyTo(key, stored))),
      found: (entry) => this.memory.offer(entry),
      again: async (key) => this.memory.get(key) ?? this.load(key),
    });
  }

  static async open(settings: () => CacheSettings, clock: () => number, log: Logger): Promise<Store> {
    const store = new Store(settings, clock, log);
    await store.disk.open();
    store.maintenance.start();
    return store;
  }

  get failure(): string | undefined {
    return this.disk.failure;
  }

  get isReadOnly(): boolean {
    return this.disk.isReadOnly;
  }

  /** For what an operator asks, which must not seem to have worked when it holds in this process alone. */
  requireWritable(): void {
    if (this.isReadOnly) throw new ReadOnly(this.settings().dir);
  }

  get counts(): { memoryBytes: number; memoryEntries: number; evictions: number } {
    return { memoryBytes: this.memory.bytes, memoryEntries: this.memory.size, evictions: this.maintenance.evictions };
  }

  get accepts(): boolean {
    return this.disk.accepts && this.writer.isKeepingUp;
  }

  /** The entry, if it is in memory. */
  peek(key: string): Entry | undefined {
    return this.memory.get(key);
  }

  /** The entry as it is on disk, with the edits that are yet to be written. Never rejects, and waits for no write. */
  load(key: string): Promise<Entry | undefined> {
    return this.loader.load(key);
  }

  /** Replaces the copy in memory by what another process may have stored a moment ago. */
  async reload(key: string): Promise<void> {
    const known = this.memory.peek(key);
    const stored = known && (await this.load(key));
    if (known && known !== stored && this.memory.peek(key) === known) this.memory.delete(key);
  }

  /** Applies what other processes have changed, without waiting for the next poll. */
  catchUp(): Promise<void> {
    return this.disk.use((tier) => tier.catchUp());
  }

  isBusyWith(key: string): boolean {
    return this.writer.isUnwritten(key) || this.loader.has(key);
  }

  countHit(key: string, variant: Variant): void {
    variant.tally = this.maintenance.countHit(key, variant.tally as Tally | undefined);
  }

  add(key: string, variant: Variant): void {
    this.enqueue(key, adding(variant, this.settings().maxVariants, this.clock()), variant.record.body.size, variant);
  }

  edit(key: string, edit: Edit, bodySize: number = 0): void {
    this.enqueue(key, edit, bodySize);
  }

  /** Removes a variant whose body is not what was stored. */
  discardDamaged(key: string, { record: { body } }: Variant): void {
    if (body.place === 'file') this.inBackground(this.disk.use((tier) => tier.dropDigest(body.id)));
    // A small body that was still arriving when it was looked up has never had a file, and is not damaged.
    this.edit(key, removing(body.id, body.place));
  }

  /** RFC 9111 §4.4 */
  invalidate(key: string): void {
    this.forget({ url: key }, Infinity);
    this.queue.announce({ url: key }, this.clock());
    this.edit(key, invalidating);
  }

  /** Removes the entries that match, or with `soft` marks them stale, and returns their number. */
  async purge(filter: EntryFilter, soft: boolean): Promise<number> {
    this.traffic?.purged(filter, Infinity);
    this.queue.announce(filter, this.clock());
    const tagged = new Set<string>();
    const count = await this.rewrite(filter, (entry) => {
      if ('tag' in filter && entry.properties.tags?.includes(filter.tag)) tagged.add(entry.key);
      return (soft ? expiring : purging)(entry);
    });
    // A response that is on its way does not carry a tag that an operator set.
    for (const url of tagged) await this.purge({ url }, soft);
    this.memory.deleteMatching(filter);
    return count;
  }

  /** Edits the stored entries that match, each wholly or not at all, and returns their number. */
  async rewrite(filter: EntryFilter, edit: Edit): Promise<number> {
    await this.write().catch((error: Error) => {
      // This may be the purge that makes room for the rest of the queue.
      if (!isFull(error.cause)) throw error;
      this.queue.dropAdditions(filter, Infinity);
    });
    return this.disk.use((tier) => tier.editMatching(filter, edit, (keys) => this.apply({ rewritten: keys })));
  }

  list(query: Query): Promise<{ listed: Listed[]; next?: Position }> {
    return this.disk.use((tier) => tier.list(query));
  }

  /** Zero while the store cannot be read. */
  usage(): Promise<Usage> {
    return this.disk.use((tier) => tier.usage()).catch(() => ({ entries: 0, bytes: 0 }));
  }

  /** What SQLite finds wrong with its own file. */
  checkIntegrity(): Promise<string[]> {
    return this.disk.use((tier) => tier.checkIntegrity());
  }

  createBody(key: string, id: string = newBodyId()): Body {
    return new Body(id, this.bodies, (bytes) => this.maintenance.space.reserve(id, key, bytes), this.writeBehind);
  }

  openBody(key: string, { record: { body } }: Variant): Promise<Body> {
    return this.createBody(key, body.id).open(body, this.disk.accepts);
  }

  /** Closes a body that this process wrote to, and deletes its file if no entry has come to refer to it. */
  releaseBody(key: string, body: Body, wasStored: boolean): void {
    const settle = async (): Promise<void> => {
      if (!wasStored) return BodyFile.remove(this.bodies, body.id);
      try {
        await this.write();
      } catch {
        // The failure has dropped its entry, unless that is still waiting to be written.
        if ((await this.load(key))?.variants.some(({ record }) => record.body.id === body.id)) return;
      }
      await this.disk.use((tier) => tier.removeUnlisted([body.id]));
    };
    this.inBackground(body.close(settle).finally(() => this.disk.use((tier) => tier.regainRoom())));
  }

  bodyWriteFailed(error: Error): void {
    this.disk.failed(error);
  }

  /** Keeps a large body that was just read with its entry in memory. */
  promote(key: string, variant: Variant, bytes: Buffer): void {
    const entry = this.memory.peek(key);
    if (!entry?.variants.includes(variant)) return;
    variant.bytes = bytes;
    this.memory.set(entry);
  }

  /** Resolves when the edits so far are on disk. Rejects if one could not be written. */
  write(): Promise<void> {
    return this.writer.write();
  }

  /** Resolves when all that was asked of the store so far is on disk. Rejects if an edit could not be written. */
  async flush(): Promise<void> {
    await Promise.all(this.background);
    await this.write();
    await this.maintenance.settle();
  }

  async close(): Promise<void> {
    this.disk.beginClosing();
    await this.maintenance.stop();
    await this.flush().catch(() => {});
    this.writer.stop();
    await this.disk.close();
  }

  private repack(signal: AbortSignal): Promise<void> {
    return repackSparseBodies(this, {
      directory: this.bodies,
      signal,
      partialIds: () => this.disk.use((tier) => tier.partialFiles()),
      openIds: async () => (await this.maintenance.space.openFiles()).ids,
      // A full cache never has more, and may evict a little for it.
      room: async () => Math.max(await this.maintenance.room(), this.settings().maxSize / 100),
    });
  }

  private enqueue(key: string, edit: Edit, bodySize: number, adds?: Variant): void {
    // Memory has only whole entries: one made from an edit alone would hide the variants that are on disk.
    const known = this.memory.peek(key);
    const edited = known && edit(known);
    if (edited && isWorthKeeping(edited)) this.memory.set(edited);
    else this.memory.delete(key);
    this.loader.outdate(key);
    this.writer.push(key, edit, bodySize, adds);
  }

  /** Drops a copy in memory that differs from what the edits came to on disk. */
  private reconcile({ key, before, after }: Rewrite): void {
    const known = this.memory.peek(key);
    if (!known || (!before && after?.variants[0] === known.variants[0] && known.variants.length === 1)) return;
    const summary = (entry: Entry | undefined): string =>
      JSON.stringify([
        entry?.properties,
        entry?.variants.map(({ record }) => [record.body, record.receivedAt, record.expired]),
      ]);
    if (!this.queue.has(key) && summary(known) !== summary(after)) this.memory.delete(key);
  }

  private apply({ rewritten = [], purged = [] }: Change): void {
    for (const key of rewritten) {
      this.memory.delete(key);
      this.loader.outdate(key);
    }
    for (const { filter, at } of purged) this.forget(filter, at);
  }

  private forget(filter: EntryFilter, requestedBy: number): void {
    this.memory.deleteMatching(filter);
    this.loader.outdate('url' in filter ? filter.url : undefined);
    this.queue.dropAdditions(filter, requestedBy);
    this.traffic?.purged(filter, requestedBy);
  }

  private inBackground(work: Promise<unknown>): void {
    const task = work.catch(() => {}).finally(() => this.background.delete(task));
    this.background.add(task);
  }
}
