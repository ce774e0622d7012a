import type { FlowControl, Sink } from '../../../copier/contract';
import { CHUNK_SIZE, type RedisEntries } from './entries';

/** A reader of a body that writes it to Redis in chunks, at Redis's pace. */
export class Publisher implements Sink<FlowControl> {
  /** Resolves to the body's length once all of it is in Redis, or to undefined if it did not get there. */
  readonly published: Promise<number | undefined>;
  private settle!: (length: number | undefined) => void;
  private control: FlowControl | undefined;
  private pending: Buffer[] = [];
  private writing: Promise<void> = Promise.resolve();
  private hasFailed = false;

  /** `isWanted` is asked with the bytes so far. `position` is at the start of a chunk. */
  constructor(
    private readonly shared: RedisEntries,
    private readonly lineage: string,
    private position: number,
    private readonly isWanted: (bytes: number) => boolean,
  ) {
    this.published = new Promise((resolve) => (this.settle = resolve));
  }

  start(control: FlowControl): void {
    this.control = control;
    control.setChunkSize(CHUNK_SIZE - (this.position % CHUNK_SIZE));
  }

  head(): void {}

  chunk(bytes: Buffer): void {
    this.pending.push(bytes);
    this.position += bytes.length;
    if (!this.isWanted(this.position)) return this.problem();
    this.control!.setChunkSize(CHUNK_SIZE - (this.position % CHUNK_SIZE));
    if (this.position % CHUNK_SIZE === 0) this.write();
  }

  done(): void {
    if (this.pending.length > 0) this.write();
    void this.writing.then(() => this.settle(this.hasFailed ? undefined : this.position));
  }

  problem(): void {
    this.hasFailed = true;
    this.control?.abort();
    this.settle(undefined);
  }

  private write(): void {
    const bytes = Buffer.concat(this.pending);
    this.pending = [];
    this.control!.pause();
    this.writing = this.shared.putChunk(this.lineage, Math.ceil(this.position / CHUNK_SIZE) - 1, bytes).then(
      () => this.control!.resume(),
      () => this.problem(),
    );
  }
}
