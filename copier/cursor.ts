import type { Fields } from '../http/fields';
import type { ByteRange } from '../http/range-set';
import type { Backlog, FlowControl, Sink } from './contract';

/** How far a sink may fall behind, where no backlog holds the bytes, before the source has to wait for it. */
const QUEUE_LIMIT = 4 * 1024 * 1024;

interface Piece {
  readonly offset: number;
  readonly bytes: Buffer;
}

/** What a cursor needs from its copier. */
export interface CursorHost {
  readonly backlog: Backlog | undefined;
  /** Known once the source is done. */
  readonly ending: { length: number; trailers?: Fields } | undefined;
  starved(cursor: Cursor): Error | undefined;
  drained(): void;
  closed(cursor: Cursor): void;
}

/** One sink's place in a copy. It moves at that sink's pace alone. */
export class Cursor implements FlowControl {
  next: number;
  end: number;
  private queue: Piece[] = [];
  private queuedBytes = 0;
  private chunkSize = Infinity;
  private paused = false;
  /** Inside `pump`, or waiting for the backlog. */
  private busy = false;
  private reading = false;
  private closed = false;

  constructor(
    private readonly host: CursorHost,
    readonly sink: Sink<FlowControl>,
    range: ByteRange,
  ) {
    this.next = range.start;
    this.end = range.end;
  }

  get isFull(): boolean {
    return this.queuedBytes > QUEUE_LIMIT;
  }

  /** The sink wants more, and only the source can give it. */
  get isWaiting(): boolean {
    return this.queue.length === 0 && !this.paused && !this.reading;
  }

  /** The first offset that this cursor can only get from the source. */
  get needsFrom(): number {
    const last = this.queue.at(-1);
    const from = Math.max(this.next, last ? last.offset + last.bytes.length : 0);
    return this.host.backlog?.nextMissing(from) ?? from;
  }

  /** Takes a live chunk if the cursor is waiting for it, or could not get it later. */
  offer(bytes: Buffer, offset: number, inBacklog: boolean): void {
    const waiting = this.queue.length === 0 && !this.paused && !this.busy;
    const from = inBacklog ? (waiting ? this.next : -1) : this.needsFrom;
    if (offset <= from && from < offset + bytes.length && from < this.end) {
      this.queue.push({ offset, bytes });
      this.queuedBytes += bytes.length;
    }
    this.pump();
  }

  pump(): void {
    if (this.busy) return;
    const wasFull = this.isFull;
    this.busy = true;
    try {
      while (!this.closed && !this.paused && this.step());
    } catch (error) {
      this.fail(error as Error);
    }
    this.busy = this.reading;
    if (wasFull && !this.isFull) this.host.drained();
  }

  fail(error: Error): void {
    if (this.close()) this.sink.problem(error);
  }

  abort(): void {
    this.close();
  }

  pause(): void {
    this.paused = true;
  }

  resume(): void {
    this.paused = false;
    this.pump();
  }

  resend(range: ByteRange): void {
    this.next = range.start;
    this.end = range.end;
    this.queue = [];
    this.queuedBytes = 0;
    this.host.drained();
    this.pump();
  }

  setChunkSize(bytes: number): void {
    if (!Number.isInteger(bytes) || bytes < 1)
      throw new RangeError(`A chunk size must be a positive integer: ${bytes}`);
    this.chunkSize = bytes;
  }

  /** Does one thing and says whether there may be another. */
  private step(): boolean {
    const { backlog, ending } = this.host;
    if (this.next >= Math.min(this.end, ending?.length ?? Infinity)) {
      if (this.close()) this.sink.done(ending?.trailers);
      return false;
    }
    const piece = this.queue[0];
    if (piece && piece.offset <= this.next) return this.send(piece);
    if (backlog && backlog.nextMissing(this.next) > this.next) return this.catchUp(backlog);
    if (piece) {
      // The backlog has lost bytes before the queue. `offer` would not take them, and a full queue pauses the source.
      this.resend({ start: this.next, end: this.end });
      return true;
    }
    const refusal = this.host.starved(this);
    if (refusal) this.fail(refusal);
    return false;
  }

  private send({ offset, bytes }: Piece): true {
    const start = this.next;
    const stop = Math.min(offset + bytes.length, this.end, start + this.chunkSize);
    if (stop >= Math.min(offset + bytes.length, this.end)) this.queuedBytes -= this.queue.shift()!.bytes.length;
    if (stop > start) {
      this.next = stop;
      this.sink.chunk(stop - start === bytes.length ? bytes : bytes.subarray(start - offset, stop - offset), start);
    }
    return true;
  }

  private catchUp(backlog: Backlog): boolean {
    const offset = this.next;
    const result = backlog.read(offset);
    const arrived = (bytes: Buffer | undefined): void => {
      if (!bytes || offset !== this.next) return;
      this.queue.unshift({ offset, bytes });
      this.queuedBytes += bytes.length;
    };
    if (Buffer.isBuffer(result)) {
      arrived(result);
      return true;
    }
    this.reading = true;
    result.then(
      (bytes) => {
        this.reading = this.busy = false;
        arrived(bytes);
        this.pump();
      },
      (error: Error) => this.fail(error),
    );
    return false;
  }

  private close(): boolean {
    if (this.closed) return false;
    this.closed = true;
    this.queue = [];
    this.queuedBytes = 0;
    this.host.closed(this);
    return true;
  }
}
