import { crc32 } from 'node:zlib';
import { strongValidator } from '../../policy/caching/validation';
import { ContentHash } from './content-hash';
import { changing, refreshing, removing } from '../entry';
import type { Body } from '../store/bodies/body';
import { BLOCK_SIZE } from '../store/bodies/segment-file';
import type { Store } from '../store/store';
import type { BodyRecord, Variant } from '../variant';

const SHORT_BODY = 4 * BLOCK_SIZE;

/** Keeps the store's record of a variant in step with its body while the body grows. */
export class Recorder {
  /** Set once the variant must not, or cannot, be stored. Its readers are still served. */
  isDropped = false;
  /** Called when a body has all arrived, and its readers may have it before the disk does. */
  onSealing: ((sealed: Promise<void>, sha256: string | undefined) => void) | undefined;
  /** Called when the body is complete, with the variant that has it. */
  onComplete: ((variant: Variant) => void) | undefined;
  /** Called after that, if the store has been given the variant. */
  onStored: ((key: string, variant: Variant) => void) | undefined;
  private hash: ContentHash | undefined;
  private sealing: Promise<void> | undefined;
  private isSealed: boolean;
  private readonly wasStored: boolean;

  constructor(
    private readonly store: Store,
    private readonly key: string,
    public variant: Variant,
    private readonly body: Body,
    public isStored: boolean,
    /** The hex SHA-256 that the body must have. */
    private readonly expected: string | undefined,
  ) {
    this.isSealed = variant.isComplete;
    this.wasStored = isStored;
  }

  /** Resolves when a complete body's record has been handed to the store. */
  get settled(): Promise<void> | undefined {
    return this.sealing;
  }

  add(bytes: Buffer, offset: number, length: number | undefined): void {
    this.body.write(bytes, offset);
    if (this.expected !== undefined || (length ?? Infinity) >= BLOCK_SIZE) {
      (this.hash ??= new ContentHash()).add(bytes, offset);
    }
  }

  /** Whether the bytes, all of which have now been added, are not the ones that the URL promised. */
  failsDigest(length: number): boolean {
    return this.expected !== undefined && (this.hash ?? new ContentHash()).digest(length) !== this.expected;
  }

  /** Records a body that is partly on disk with the room that it has, so that it can be resumed after a crash. */
  grown(): void {
    const size = this.body.reserved;
    if (this.isSealed || (this.isStored && size <= this.variant.record.body.size)) return;
    this.save({ size, complete: false, unverified: this.expected === undefined ? undefined : true });
  }

  /** Records a complete body. A small one is stored before this returns. */
  seal(length: number): void {
    if (this.isSealed) return;
    this.isSealed = true;
    if (!this.body.isOnDisk && length < BLOCK_SIZE) {
      const bytes = this.body.takeSmall(length);
      return this.save({ place: 'row', size: length, complete: true, crc: crc32(bytes) }, length, bytes);
    }
    const seal = async (): Promise<void> => {
      await this.body.flush();
      const sha256 = await (this.hash ?? new ContentHash()).finish(this.body, length);
      this.save({ size: length, complete: true, sha256, surplus: await this.surplus() }, length);
    };
    this.sealing = seal();
    this.onSealing?.(this.sealing, this.hash?.digest(length));
  }

  /** Records what has arrived of a body that nothing more is coming for, if that can be of use later. */
  async rest(wasRange: boolean): Promise<void> {
    if (this.isSealed) return this.sealing;
    const { head } = this.variant;
    const isUsable = head.contentLength !== undefined && (wasRange || strongValidator(head) !== undefined);
    if (!isUsable || this.expected !== undefined || this.body.held.size === 0) return this.drop();
    // What was fetched for a body that takes no more has changed nothing.
    if (this.body.isFrozen) return;
    if (!this.isDropped) await this.body.flush();
    const surplus = await this.surplus();
    if (!this.isSealed) this.save({ size: this.body.held.size, complete: false, surplus });
  }

  /** Takes newer fields for the same body. */
  update(variant: Variant): void {
    this.variant = variant.withBody(this.variant.record.body, this.variant.head.contentLength, this.variant.bytes);
    if (this.isStored && !this.isDropped) this.store.edit(this.key, refreshing(this.variant));
  }

  drop(): void {
    if (this.isStored && !this.isDropped) this.store.edit(this.key, removing(this.body.id));
    this.isDropped = true;
  }

  private async surplus(): Promise<number | undefined> {
    // A short body that began here has left another process next to no time to add to it.
    const mayBeShared = this.wasStored || this.body.held.size > SHORT_BODY;
    return (mayBeShared && !this.isDropped && (await this.body.surplus())) || undefined;
  }

  private save(state: Omit<BodyRecord, 'id' | 'place'> & Partial<BodyRecord>, length?: number, bytes?: Buffer): void {
    const body: BodyRecord = { id: this.body.id, place: 'file', ...state };
    this.variant = this.variant.withBody(body, length, bytes);
    if (body.complete) this.onComplete?.(this.variant);
    if (this.isDropped) return;
    // Another process that shares the body may have completed it meanwhile.
    const grow = changing(body.id, (stored) => (stored.isComplete ? stored : stored.withBody(body, length)));
    if (this.isStored) this.store.edit(this.key, grow, body.complete ? body.size : 0);
    else this.store.add(this.key, this.variant);
    this.isStored = true;
    if (body.complete) this.onStored?.(this.key, this.variant);
  }
}
