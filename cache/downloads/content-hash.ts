import { createHash } from 'node:crypto';
import type { Backlog } from '../../copier/contract';

/** The SHA-256 of a body: computed as it arrives while it comes in order, and from the stored bytes after that. */
export class ContentHash {
  private readonly hash = createHash('sha256');
  private position = 0;

  add(bytes: Buffer, offset: number): void {
    if (offset !== this.position) return;
    this.hash.update(bytes);
    this.position += bytes.length;
  }

  /** The hex digest, if all `length` bytes came in order. */
  digest(length: number): string | undefined {
    return this.position === length ? this.hash.copy().digest('hex') : undefined;
  }

  /** The hex digest, or undefined if the stored bytes are damaged. */
  async finish(body: Backlog, length: number): Promise<string | undefined> {
    while (this.position < length) {
      const offset = this.position;
      const bytes = await body.read(offset);
      if (!bytes) return undefined;
      this.add(bytes, offset);
    }
    return this.digest(length);
  }
}
