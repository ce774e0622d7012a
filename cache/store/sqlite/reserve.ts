import { randomBytes } from 'node:crypto';
import { appendFileSync, statfsSync, statSync, truncateSync } from 'node:fs';
import { dirname } from 'node:path';

const LARGEST = 256 * 1024;
const PIECE = 64 * 1024;
/** With this much free, the disk is not about to fill before the next checkpoint. */
const AMPLE = 2 ** 30;
/** In milliseconds. */
const LOOK_EVERY = 1000;

/** The share of the size limit that is held back for a full disk. */
export function reserveSize(maxSize: number): number {
  return Math.floor(Math.min(LARGEST, maxSize / 32));
}

/** A file that holds room on the disk, because even deleting from a database takes some. All processes share it. */
export class Reserve {
  private filler: Buffer | undefined;
  private lookedAt = -Infinity;
  private wasAmple = false;

  constructor(
    private readonly path: string,
    readonly size: number,
  ) {}

  get isDiskAmple(): boolean {
    if (performance.now() - this.lookedAt > LOOK_EVERY) {
      this.lookedAt = performance.now();
      const { bavail, bsize } = statfsSync(dirname(this.path));
      this.wasAmple = bavail * bsize > AMPLE;
    }
    return this.wasAmple;
  }

  /** Throws if the disk has no room for that many bytes. What did fit stays. */
  hold(bytes: number): void {
    for (let held; (held = this.held()) < bytes;) {
      // Zeros would take no room on a file system that compresses.
      appendFileSync(this.path, (this.filler ??= randomBytes(PIECE)).subarray(0, bytes - held));
    }
  }

  /** Shrinks or grows to `bytes` as far as it can. */
  resize(bytes: number): void {
    try {
      if (this.held() > bytes) truncateSync(this.path, bytes);
      else this.hold(bytes);
    } catch {
      // The next checkpoint tries again.
    }
  }

  /** Grows to its usual size as far as it can. */
  refill(): void {
    try {
      this.hold(this.size);
    } catch {
      // The next start tries again.
    }
  }

  private held(): number {
    return statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
  }
}
