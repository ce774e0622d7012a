import type { Fields } from '../http/fields';
import type { ByteRange } from '../http/range-set';
import type { ResponseHead } from '../policy/caching/response';

/** What any source lets its sink ask for. */
export interface Flow {
  /** The sink has left. It is told nothing more. */
  abort(): void;
  pause(): void;
  resume(): void;
}

/** What a copier lets each of its sinks ask for. */
export interface FlowControl extends Flow {
  /** Sends `range` next, in place of whatever was still to come. */
  resend(range: ByteRange): void;
  /** Sends no chunk larger than this from now on. */
  setChunkSize(bytes: number): void;
}

/** Is told the head, then chunks with their offsets, then exactly one of done or problem. */
export interface Sink<Control extends Flow = Flow> {
  /** Comes first, and again whenever another source takes over. */
  start(control: Control): void;
  /** A 1xx response. */
  interim?(head: ResponseHead): void;
  head(head: ResponseHead): void;
  chunk(bytes: Buffer, offset: number): void;
  /** `doubt` says why the framing of the body cannot be trusted, if it cannot. */
  done(trailers?: Fields, doubt?: string): void;
  problem(error: Error): void;
  /** For a source that lost its place: the offset that this sink expects next. */
  nextOffset?(): number;
}

/** Where a copier's bytes come from. */
export interface Source extends Flow {
  /** Sees to it that `range` will be sent, or says why it will not. `sink` is the one that waits for it. */
  supply(range: ByteRange, sink: Sink<FlowControl>): Error | undefined;
  /** Whether it could supply this sink with bytes that have passed. */
  canResend?(sink: Sink<FlowControl>): boolean;
  /** A sink has finished or left. */
  released?(sink: Sink<FlowControl>): void;
}

/** Bytes that have passed already and can be read again, so that no sink has to keep up. */
export interface Backlog {
  /** The first offset at or after `offset` that cannot be read. */
  nextMissing(offset: number): number;
  /** Some bytes starting at `offset`. Resolves to undefined if they turn out to be lost. */
  read(offset: number): Buffer | Promise<Buffer | undefined>;
}

/** The flow of a source that has nothing to stop. */
export const NO_FLOW: Flow = { abort() {}, pause() {}, resume() {} };
