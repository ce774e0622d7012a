import { setTimeout as delay } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../http/problem';
import { ChangeFeed } from './change-feed';
import { openReadOnlyCopy, recoverCopy } from './copies/recover';
import { bodiesPath, databasePath, isReadOnly, prepareDirectory, reservePath, UnknownFormat } from './directory';
import { DiskTier, logSize, type TierListener } from './disk-tier';
import { Overlay } from './overlay';
import { ReadOnlyTier } from './read-only-tier';
import { Database, isCorrupt, isFull, ReadOnly, setAside } from './sqlite/database';
import { Outdated } from './sqlite/read-only';
import { Reserve, reserveSize } from './sqlite/reserve';

/** How long the disk is left alone after a failure, in milliseconds. */
const BACK_OFF = 2000;
/** A failure that keeps coming back is logged this often. */
const LOG_EVERY = 60_000;
/** How often a read-only directory is opened anew for one operation, while a writer is starting or stopping there. */
const MOST_REOPENINGS = 5;

export class StoreUnavailable extends Error {}

interface DiskListener extends TierListener {
  /** The database is another one now, so nothing that was read from the old one holds. */
  replaced(): void;
}

/** Keeps the disk tier open through its failures: logs them, backs off, reopens, and sets a ruined database aside. */
export class DiskGuard {
  /** Why the store is failing, until a write succeeds again. */
  failure: string | undefined;
  isReadOnly = false;
  private readonly overlay = new Overlay();
  private tier: DiskTier | undefined;
  private reopening: Promise<void> | undefined;
  private retryAt = 0;
  private loggedAt = -Infinity;
  private closed = false;

  constructor(
    private readonly root: string,
    private readonly maxSize: number,
    private readonly log: Logger,
    private readonly listener: DiskListener,
  ) {}

  /** Whether it is worth giving the store something new. */
  get accepts(): boolean {
    return this.tier !== undefined && !this.isReadOnly && (this.retryAt === 0 || performance.now() >= this.retryAt);
  }

  /** Throws only for a store of an unknown format. Any other failure leaves the proxy running without a store. */
  async open(): Promise<void> {
    try {
      this.isReadOnly = await isReadOnly(this.root);
      await prepareDirectory(this.root, !this.isReadOnly);
      this.tier = await (this.isReadOnly ? this.openToRead() : this.openToWrite());
      this.recovered();
    } catch (error) {
      if (error instanceof UnknownFormat) throw error;
      this.failed(error);
    }
  }

  /** Runs an operation and notes its failure, which it passes on. */
  async use<Result>(operation: (tier: DiskTier) => Promise<Result>, tries: number = 0): Promise<Result> {
    if (this.isReadOnly && this.failure === undefined && this.reopening) await this.reopening;
    const { tier } = this;
    if (!tier) throw new StoreUnavailable(`The store is unavailable: ${this.failure ?? 'it is not open'}`);
    try {
      return await operation(tier);
    } catch (error) {
      if (error instanceof ReadOnly) throw error;
      if (
        tier instanceof ReadOnlyTier &&
        (error instanceof Outdated || tier !== this.tier) &&
        tries < MOST_REOPENINGS
      ) {
        if (tier === this.tier) this.reopen();
        return this.use(operation, tries + 1);
      }
      if (tier === this.tier) {
        this.failed(error);
        if (isCorrupt(error) && !this.isReadOnly) this.reopen(error);
      }
      throw new StoreUnavailable(`The store failed: ${messageOf(error)}`, { cause: error });
    }
  }

  /** Call it regularly. */
  async check(): Promise<void> {
    const isDue = performance.now() >= this.retryAt;
    if (this.tier ? await this.tier.wasReplaced() : isDue) return this.reopen();
    if (!this.tier || !this.isReadOnly) return;
    // No write will show that it works again.
    if (this.failure === undefined ? !(await isReadOnly(this.root)) : isDue) this.reopen();
  }

  failed(error: unknown): void {
    const now = performance.now();
    this.retryAt = now + BACK_OFF;
    if (this.failure === undefined || now - this.loggedAt > LOG_EVERY) {
      this.loggedAt = now;
      this.log.error({ cause: messageOf(error), dir: this.root }, 'The store is failing; requests go to their origins');
    }
    this.failure = messageOf(error);
  }

  recovered(): void {
    if (this.failure === undefined || !this.tier) return;
    this.log.info({ dir: this.root }, 'The store works again');
    this.failure = undefined;
    this.retryAt = 0;
  }

  beginClosing(): void {
    this.tier?.beginClosing();
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.reopening;
    const { tier } = this;
    this.tier = undefined;
    await tier?.close();
  }

  private async openToWrite(): Promise<DiskTier> {
    const reserve = new Reserve(reservePath(this.root), reserveSize(this.maxSize));
    const open = async (): Promise<DiskTier> => {
      await recoverCopy(this.root, this.log, (cause) => this.setAside(cause));
      const database = await Database.open(databasePath(this.root), logSize(this.maxSize), reserve);
      return new DiskTier(...(await this.partsFor(database)));
    };
    return open().catch(async (error) => {
      if (isFull(error)) reserve.resize(0);
      else if (isCorrupt(error)) await this.setAside(error);
      else throw error;
      return open();
    });
  }

  private async openToRead(tries: number = 0): Promise<DiskTier> {
    try {
      const database = await Database.readOnly(databasePath(this.root), () => openReadOnlyCopy(this.root, this.log));
      return new ReadOnlyTier(this.overlay, ...(await this.partsFor(database)));
    } catch (error) {
      if (!(error instanceof Outdated) || tries === MOST_REOPENINGS) throw error;
      await delay(10 * tries);
      return this.openToRead(tries + 1);
    }
  }

  private async partsFor(database: Database): Promise<ConstructorParameters<typeof DiskTier>> {
    try {
      const feed = await database.sql.run((sql) => ChangeFeed.join(sql, (change) => this.listener.changed(change)));
      return [database, feed, bodiesPath(this.root), this.maxSize, this.listener];
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  private reopen(corruption?: unknown): void {
    if (this.closed) return;
    const reopen = async (): Promise<void> => {
      const old = this.tier;
      this.tier = undefined;
      const isOurs = corruption !== undefined && !(await old?.wasReplaced());
      await old?.close();
      if (isOurs) await this.setAside(corruption);
      await this.open();
      if (this.tier) this.listener.replaced();
    };
    this.reopening ??= reopen()
      .catch((error) => this.failed(error))
      .finally(() => (this.reopening = undefined));
  }

  private async setAside(corruption: unknown): Promise<void> {
    const movedTo = await setAside(databasePath(this.root));
    this.log.error(
      { cause: messageOf(corruption), movedTo },
      'The database is ruined. It was set aside; the cache starts empty',
    );
  }
}
