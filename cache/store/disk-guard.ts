import type { Logger } from 'pino';
import { messageOf } from '../../http/problem';
import { isCorrupt, setAside } from './sqlite/database';
import { databasePath, prepareDirectory, UnknownFormat } from './directory';
import { DiskTier, type TierListener } from './disk-tier';

/** How long the disk is left alone after a failure, in milliseconds. */
const BACK_OFF = 2000;
/** A failure that keeps coming back is logged this often. */
const LOG_EVERY = 60_000;

export class StoreUnavailable extends Error {}

interface DiskListener extends TierListener {
  /** The database is another one now, so nothing that was read from the old one holds. */
  replaced(): void;
}

/** Keeps the disk tier open through its failures: logs them, backs off, reopens, and sets a ruined database aside. */
export class DiskGuard {
  /** Why the store is failing, until a write succeeds again. */
  failure: string | undefined;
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
    return this.tier !== undefined && (this.retryAt === 0 || performance.now() >= this.retryAt);
  }

  /** Throws only for a store of an unknown format. Any other failure leaves the proxy running without a store. */
  async open(): Promise<void> {
    try {
      await prepareDirectory(this.root);
      const open = (): Promise<DiskTier> => DiskTier.open(this.root, this.maxSize, this.listener);
      this.tier = await open().catch(async (error) => {
        if (!isCorrupt(error)) throw error;
        await this.setAside(error);
        return open();
      });
      this.recovered();
    } catch (error) {
      if (error instanceof UnknownFormat) throw error;
      this.failed(error);
    }
  }

  /** Runs an operation and notes its failure, which it passes on. */
  async use<Result>(operation: (tier: DiskTier) => Promise<Result>): Promise<Result> {
    const { tier } = this;
    if (!tier) throw new StoreUnavailable(`The store is unavailable: ${this.failure ?? 'it is not open'}`);
    try {
      return await operation(tier);
    } catch (error) {
      if (tier === this.tier) {
        this.failed(error);
        if (isCorrupt(error)) this.reopen(error);
      }
      throw new StoreUnavailable(`The store failed: ${messageOf(error)}`, { cause: error });
    }
  }

  /** Call it regularly. */
  async check(): Promise<void> {
    if (this.tier ? await this.tier.wasReplaced() : performance.now() >= this.retryAt) this.reopen();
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

  async close(): Promise<void> {
    this.closed = true;
    await this.reopening;
    const { tier } = this;
    this.tier = undefined;
    await tier?.close();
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
