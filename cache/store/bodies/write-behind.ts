import { BLOCK_SIZE } from './segment-file';

const SHARED = 4 * 1024 * 1024;
/** Enough for one block to arrive while another is written. */
const LEAST = 2 * BLOCK_SIZE;

/** How much of a body may wait for the disk before its download has to. A slow disk holds up all of them at once. */
export class WriteBehind {
  /** The bodies that are waiting for the disk, or for room on it. */
  writers = 0;

  get allowance(): number {
    return Math.max(LEAST, SHARED / Math.max(1, this.writers));
  }
}
