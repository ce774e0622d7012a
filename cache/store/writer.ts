import type { Edit } from '../entry';
import type { Variant } from '../variant';
import type { DiskGuard } from './disk-guard';
import type { Rewrite } from './write-entries';
import type { Batch, WriteQueue } from './write-queue';

/** How long an edit may wait for others to share its transaction, in milliseconds. */
const WRITE_DELAY = 50;
const LARGEST_BATCH = 4 * 1024 * 1024;
/** With this much unwritten, the disk is not keeping up and new responses are passed on unstored. */
const LARGEST_BACKLOG = 48 * 1024 * 1024;

interface Owner {
  maxSize(): number;
  written(rewrite: Rewrite): void;
  /** The edits of these keys have failed, and some of them will not be tried again. */
  failed(keys: string[]): void;
  /** Resolves when the next batch may be written. */
  keepWithinLimit(): Promise<void>;
}

/** Writes the queued edits to disk in batches, one transaction at a time. */
export class Writer {
  private beingWritten: Batch | undefined;
  private writing: Promise<void> = Promise.resolve();
  private nextWrite: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly queue: WriteQueue,
    private readonly disk: DiskGuard,
    private readonly owner: Owner,
  ) {}

  get isKeepingUp(): boolean {
    return this.queue.bytes < Math.min(LARGEST_BACKLOG, this.owner.maxSize());
  }

  isUnwritten(key: string): boolean {
    return this.queue.has(key) || this.beingWritten?.edits.has(key) === true;
  }

  push(key: string, edit: Edit, bodySize: number, adds?: Variant): void {
    this.queue.push(key, edit, adds);
    // Other processes hear of a large file at once.
    const isDue = this.queue.bytes >= this.batchSize || bodySize >= this.owner.maxSize() / 400;
    if (isDue && this.disk.accepts) this.write().catch(() => {});
    else this.writeLater();
  }

  /** Writes the queue after any write that is under way. Callers in between share that next write. */
  write(): Promise<void> {
    this.stop();
    if (!this.nextWrite) {
      this.nextWrite = this.writing.then(() => {
        this.nextWrite = undefined;
        return this.commit();
      });
      this.writing = this.nextWrite.catch(() => {});
    }
    return this.nextWrite;
  }

  /** Calls off a write that is waiting for its time. */
  stop(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private get batchSize(): number {
    return Math.min(LARGEST_BATCH, this.owner.maxSize() / 100);
  }

  private writeLater(): void {
    const { accepts } = this.disk;
    this.timer ??= setTimeout(() => void this.write().catch(() => {}), accepts ? WRITE_DELAY : 20 * WRITE_DELAY);
    // A program that never closes its client still gets its last responses written, but does not wait for a dead disk.
    if (!accepts) this.timer.unref();
  }

  private async commit(): Promise<void> {
    if (this.queue.isEmpty) return;
    // What is queued meanwhile has a write of its own. Under load, the queue is never empty.
    let left = this.queue.size;
    do {
      left -= await this.commitBatch();
      await this.owner.keepWithinLimit();
    } while (left > 0 && !this.queue.isEmpty);
  }

  /** Returns the number of keys written. */
  private async commitBatch(): Promise<number> {
    try {
      const { rewrites } = await this.disk.use((tier) =>
        tier.commit(
          () => {
            // A commit that meets a lock is tried again.
            this.beingWritten?.restore();
            return (this.beingWritten = this.queue.take(this.batchSize));
          },
          () => this.beingWritten!.committed(),
        ),
      );
      for (const rewrite of rewrites) this.owner.written(rewrite);
      // A small write that still fits right after a failure does not show that the disk has room.
      if (this.disk.accepts && rewrites.some(({ before, after }) => after && !before)) this.disk.recovered();
      return rewrites.length;
    } catch (error) {
      const batch = this.beingWritten ?? this.queue.take(this.batchSize);
      this.owner.failed([...batch.edits.keys()]);
      batch.restore();
      if (!this.queue.isEmpty) this.writeLater();
      throw error;
    } finally {
      this.beingWritten = undefined;
    }
  }
}
