import { randomUUID } from 'node:crypto';
import { removeLockedCopies } from '../../locked-copies';
import { readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { LocalCache } from '../tiers';
import type { EntryFilter } from '../../entry';
import { Outbox, type Purge } from '../outbox';
import { taggedByOperator } from '../tags';
import { type Bookmark, PurgeLog } from './purge-log';
import type { Redis } from './client';
import type { RedisEntries } from './entries';

/** In milliseconds. */
const SYNC_EVERY = 200;
/** With news older than this, in milliseconds, requests wait for the next. */
const OUT_OF_DATE = 800;

/** Part of the store format: see docs/store.md before changing it. */
interface Standing {
  /** How far the store has followed the log. */
  applied: Bookmark | undefined;
  /** What was requested before this may have been purged unseen, and has to be validated. */
  trustedFrom: number;
  /** Earlier releases kept their outbox here, and expect the list. */
  unsent: Purge[];
}

/** Keeps a node's own store in step with the fleet's purges, in both directions and across outages and restarts. */
export class PurgeSync {
  readonly log: PurgeLog;
  standing: Standing = { applied: undefined, trustedFrom: 0, unsent: [] };
  readonly outbox: Outbox;
  /** Random, because host names, paths and files are all copied with an image. */
  private readonly author = randomUUID();
  /** Whether the store was empty at the start. */
  private wasEmpty = false;
  private readonly path: string;
  private saved = '';
  private syncedAt = -Infinity;
  private running: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private reported: string | undefined;

  /** Of the processes that share a cache directory, only a `primary` changes it for the fleet. */
  constructor(
    private readonly local: LocalCache,
    private readonly redis: Redis,
    private readonly shared: RedisEntries,
    private readonly isPrimary: boolean,
  ) {
    const { dir } = local.settings();
    this.log = new PurgeLog(redis);
    this.outbox = new Outbox(join(dir, 'unsent'));
    this.path = join(dir, 'fleet.json');
  }

  async start(): Promise<void> {
    try {
      const { applied, trustedFrom, unsent } = JSON.parse((this.saved = await readFile(this.path, 'utf8'))) as Standing;
      for (const purge of this.isPrimary ? unsent : []) this.outbox.add({ ...purge, author: this.author });
      this.standing = { applied, trustedFrom, unsent: [] };
    } catch {
      // The node is new to the fleet, or is treated as if it were.
    }
    if (this.isPrimary) await this.redoInvalidations();
    this.wasEmpty = (await this.local.store.usage()).entries === 0;
    await this.sync();
    this.timer = setInterval(() => void this.sync(), SYNC_EVERY).unref();
  }

  /** While Redis is up and the news is old, as after a freeze: what to wait for before serving anything. */
  get catchingUp(): Promise<void> | undefined {
    return this.redis.isUp && performance.now() - this.syncedAt > OUT_OF_DATE && !this.local.settings().offline
      ? this.sync()
      : undefined;
  }

  /** Resolves when the purge has reached Redis, or has been put by for when Redis is back. */
  announce(filter: EntryFilter, soft: boolean): Promise<void> {
    this.outbox.add({ filter, soft, author: this.author, at: this.local.clock() });
    return this.syncAnew();
  }

  /** Purges here and in the fleet, and counts the entries here. */
  async purge(filter: EntryFilter, soft: boolean, here: () => Promise<number>): Promise<number> {
    const [count] = await Promise.all([this.purgeStore(filter, soft, here), this.announce(filter, soft)]);
    if (!this.outbox.isEmpty) await this.syncAnew();
    return count;
  }

  /** An exchange that begins after this call, unless Redis is down. */
  async syncAnew(): Promise<void> {
    if (!this.redis.isUp) return;
    await this.running;
    await this.sync();
  }

  async stop(): Promise<void> {
    clearInterval(this.timer);
    await this.running;
    if (!this.outbox.isEmpty && this.redis.isUp) await this.sync();
    await this.save();
  }

  /** Never rejects: Redis keeps the cause of its own failure. */
  sync(): Promise<void> {
    return (this.running ??= this.exchange()
      .catch(() => {})
      .then(() => this.save())
      .finally(() => {
        this.running = undefined;
        this.syncedAt = this.redis.isUp ? performance.now() : -Infinity;
        this.report();
      }));
  }

  /** A process that was killed may not have written its last ones to the store. */
  private async redoInvalidations(): Promise<void> {
    const { store } = this.local;
    for (const { filter, soft, at } of (await this.outbox.list()).values()) {
      if (!('url' in filter) || soft || at === undefined) continue;
      store.edit(filter.url, (entry) => ({
        ...entry,
        variants: entry.variants.filter(({ record }) => record.requestedAt > at),
      }));
    }
    await store.write().catch(() => {});
  }

  private async exchange(): Promise<void> {
    if (this.local.settings().offline) return;
    // However short the outage was, requests wait for what was missed in it.
    if (!this.redis.isUp) this.syncedAt = -Infinity;
    await this.redis.connect();
    const unsent = await this.outbox.list();
    for (const [id, purge] of unsent) {
      await this.log.append(id, purge, this.standing.applied);
      if ('url' in purge.filter) await this.shared.remove(purge.filter.url);
    }
    while (await this.readOn());
    // Only now does the log here know them, and keep what they cover from being taken back from Redis.
    await this.outbox.remove([...unsent.keys()]);
  }

  /** Applies a page of the log, and says whether there is another. */
  private async readOn(): Promise<boolean> {
    const { purges, missedUpTo, hasMore, end } = await this.log.read(this.standing.applied);
    // A node that started empty and has served since, without Redis, owes the whole log.
    const applied = this.standing.applied ?? (this.wasEmpty && this.timer ? { epoch: end.epoch, seq: 0 } : undefined);
    if (!applied) {
      if (hasMore) return true;
      if (!this.wasEmpty && end.seq > 0) this.distrust();
      this.standing.applied = end;
      return false;
    }
    const isSameLog = applied.epoch === end.epoch;
    const seen = isSameLog ? applied.seq : 0;
    if (!isSameLog || missedUpTo > seen) this.distrust();
    // A read-only directory cannot pass a purge on to the other processes.
    if ((this.isPrimary || this.local.store.isReadOnly) && end.seq > seen)
      await this.apply(purges.filter(({ seq, author }) => seq > seen && author !== this.author));
    this.standing.applied = isSameLog && end.seq <= seen ? applied : end;
    return hasMore;
  }

  private async apply(purges: readonly Purge[]): Promise<void> {
    const { store } = this.local;
    for (const { filter, soft } of purges) {
      if ('url' in filter && !soft) store.invalidate(filter.url);
      else await this.purgeStore(filter, soft).catch(() => this.distrust());
      if ('url' in filter && !soft) await removeLockedCopies(store, filter.url).catch(() => this.distrust());
    }
    // The position must not be saved ahead of the store.
    await store.write().catch(() => this.distrust());
  }

  /** A tag that an operator set is known to this node alone, so the fleet is told the URLs that have it. */
  private async purgeStore(filter: EntryFilter, soft: boolean, here?: () => Promise<number>): Promise<number> {
    const { store } = this.local;
    const urls = 'tag' in filter ? await taggedByOperator(store, filter.tag) : [];
    for (const url of urls) this.outbox.add({ filter: { url }, soft, author: this.author });
    return here?.() ?? store.purge(filter, soft);
  }

  private distrust(): void {
    this.standing.trustedFrom = this.local.clock();
    this.local.log.warn('Purges may have been missed, so what is stored is validated before its next use');
  }

  private async save(): Promise<void> {
    const text = JSON.stringify(this.standing);
    if (!this.isPrimary || text === this.saved) return;
    this.saved = text;
    const draft = `${this.path}.${this.author}`;
    await writeFile(draft, text)
      .then(() => rename(draft, this.path))
      .catch(() => {});
  }

  private report(): void {
    const { failure } = this.redis;
    if ((failure === undefined) === (this.reported === undefined) || this.local.settings().offline) return;
    if (failure === undefined) this.local.log.info('Redis works again');
    else
      this.local.log.warn({ cause: failure }, 'Redis is failing; this node serves from its own store and the origins');
    this.reported = failure;
  }
}
