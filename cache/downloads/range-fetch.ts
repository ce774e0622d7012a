import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import type { ByteRange } from '../../http/range-set';
import type { ResponseHead } from '../../policy/caching/response';
import type { NotStoredReason } from '../../policy/decision';

/** A download that has no reader left is finished if no more than this share of it, and this many bytes, remain. */
const NEARLY_DONE_SHARE = 0.2;
const NEARLY_DONE_BYTES = 256 * 1024 * 1024;

/** The origin sent more than it announced, so none of it can be trusted. */
export class Overrun extends Problem {}

export interface RangeFetchOwner {
  received(fetch: RangeFetch, bytes: Buffer, offset: number): void;
  drop(reason: NotStoredReason): void;
  ended(fetch: RangeFetch, error?: Error, trailers?: Fields): void;
}

/** One response from the origin, which fills one range of a body. */
export class RangeFetch implements Sink {
  position: number;
  flow: Flow = NO_FLOW;
  /** Why it broke off, if the origin was at fault. */
  failure: Error | undefined;
  /** Resolves once the head was accepted or the download has ended. Absent if the head came before the fetch. */
  readonly answered: Promise<void> | undefined;
  private settle: (() => void) | undefined;
  private isOver = false;

  /** `check` says what is wrong with the head, if it has yet to come. */
  constructor(
    private readonly owner: RangeFetchOwner,
    readonly range: ByteRange,
    private readonly check?: (head: ResponseHead) => Error | undefined,
  ) {
    this.position = range.start;
    if (check) this.answered = new Promise((resolve) => (this.settle = resolve));
  }

  get remaining(): ByteRange {
    return { start: this.position, end: this.range.end };
  }

  get isNearlyDone(): boolean {
    const { start, end } = this.range;
    return end - this.position <= Math.min((end - start) * NEARLY_DONE_SHARE, NEARLY_DONE_BYTES);
  }

  start(flow: Flow): void {
    this.flow = flow;
  }

  head(head: ResponseHead): void {
    const error = this.check?.(head);
    if (error) this.stop(error);
    else this.settle?.();
  }

  chunk(bytes: Buffer): void {
    const offset = this.position;
    if (offset + bytes.length > this.range.end) {
      return this.stop(new Overrun('http_protocol_error', 'The origin sent more bytes than its Content-Range said.'));
    }
    this.position += bytes.length;
    this.owner.received(this, bytes, offset);
  }

  done(trailers?: Fields, doubt?: string): void {
    if (doubt !== undefined && !this.isOver) this.owner.drop('framing');
    const isShort = this.range.end !== Infinity && this.position < this.range.end;
    const short = isShort
      ? new Problem('http_response_incomplete', 'The origin sent fewer bytes than it said.')
      : undefined;
    this.end(short, trailers);
  }

  problem(error: Error): void {
    this.end(error);
  }

  /** Ends it from this side: with an error, or without one because it is no longer needed. */
  stop(error?: Error): void {
    this.flow.abort();
    this.end(error ?? UNNEEDED);
  }

  private end(error?: Error, trailers?: Fields): void {
    if (this.isOver) return;
    this.isOver = true;
    this.owner.ended(this, error, trailers);
    this.settle?.();
  }
}

/** Ends a download that nobody failed at. */
export const UNNEEDED = new Error('The download is no longer needed.');
