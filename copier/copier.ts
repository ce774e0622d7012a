import type { Fields } from '../http/fields';
import { Problem } from '../http/problem';
import type { ByteRange } from '../http/range-set';
import type { ResponseHead } from '../policy/caching/response';
import type { Backlog, FlowControl, Sink, Source } from './contract';
import { Cursor, type CursorHost } from './cursor';

const EVERYTHING: ByteRange = { start: 0, end: Infinity };

/**
 * Copies one body to any number of sinks. A sink that falls behind reads from the backlog and delays nobody.
 * Without a backlog the source waits for the slowest sink, so that memory stays bounded.
 */
export class Copier implements CursorHost {
  ending: CursorHost['ending'];
  private readonly cursors = new Set<Cursor>();
  private sourcePaused = false;
  private stallTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly source: Source,
    readonly backlog: Backlog | undefined = undefined,
    /** How long, in milliseconds, a stalled sink may hold up others before it is left behind. By default for ever. */
    private readonly stallTimeout?: number,
  ) {}

  /** Tells the sink its head and sends it a range of the body, from the backlog or as it arrives. */
  attach(sink: Sink<FlowControl>, head: ResponseHead, range: ByteRange = EVERYTHING, chunkSize?: number): void {
    const cursor = new Cursor(this, sink, range);
    if (chunkSize !== undefined) cursor.setChunkSize(chunkSize);
    this.cursors.add(cursor);
    try {
      sink.start(cursor);
      if (this.cursors.has(cursor)) sink.head(head);
    } catch (error) {
      cursor.fail(error as Error);
    }
    cursor.pump();
  }

  /** Chunks may come in any order, and more than once. */
  chunk(bytes: Buffer, offset: number): void {
    const inBacklog = this.backlog !== undefined && this.backlog.nextMissing(offset) >= offset + bytes.length;
    let full = false;
    for (const cursor of this.cursors) {
      cursor.offer(bytes, offset, inBacklog);
      full ||= cursor.isFull;
    }
    if (full) {
      this.sourcePaused = true;
      this.source.pause();
      this.watchStalled();
    }
  }

  /** The body ends at `length`. Each sink is told so when it gets there. */
  done(length: number, trailers?: Fields): void {
    this.ending = { length, trailers };
    this.wake();
  }

  /** Tells every sink at once that the copy has failed. */
  problem(error: Error): void {
    for (const cursor of this.cursors) cursor.fail(error);
  }

  /** Lets waiting sinks ask the source again, after it has changed what it is going to send. */
  wake(): void {
    for (const cursor of this.cursors) cursor.pump();
  }

  /** For a source that lost its place: asks each sink where it stands, and returns the lowest offset still needed. */
  resynchronise(): number {
    let lowest = Infinity;
    for (const cursor of this.cursors) {
      const expected = cursor.sink.nextOffset?.() ?? cursor.next;
      if (expected !== cursor.next) cursor.resend({ start: expected, end: cursor.end });
      lowest = Math.min(lowest, cursor.needsFrom);
    }
    return lowest;
  }

  /** The sinks that still need some of `range` from the source. */
  waitingFor(range: ByteRange): Sink<FlowControl>[] {
    return [...this.cursors]
      .filter((cursor) => Math.max(cursor.needsFrom, range.start) < Math.min(cursor.end, range.end))
      .map((cursor) => cursor.sink);
  }

  /** Whether any sink has yet to be sent some of `range`. */
  isStillToSend({ start, end }: ByteRange): boolean {
    return [...this.cursors].some((cursor) => Math.max(cursor.next, start) < Math.min(cursor.end, end));
  }

  /** Whether a sink wants more, and only the source can give it. */
  get hasWaitingSink(): boolean {
    return [...this.cursors].some((cursor) => cursor.isWaiting);
  }

  starved(cursor: Cursor): Error | undefined {
    this.watchStalled();
    return this.source.supply({ start: cursor.next, end: cursor.end }, cursor.sink);
  }

  drained(): void {
    if (!this.sourcePaused || [...this.cursors].some((cursor) => cursor.isFull)) return;
    this.sourcePaused = false;
    clearTimeout(this.stallTimer);
    this.stallTimer = undefined;
    this.source.resume();
  }

  closed(cursor: Cursor): void {
    this.cursors.delete(cursor);
    this.drained();
    this.source.released?.(cursor.sink);
    if (this.cursors.size === 0) this.source.abort();
  }

  /** The timeout runs only while a sink waits for a source that another holds up. */
  private watchStalled(): void {
    if (this.stallTimeout !== undefined && !this.stallTimer && this.isHoldingUp())
      this.stallTimer = setTimeout(() => this.dropStalled(), this.stallTimeout).unref();
  }

  private isHoldingUp(): boolean {
    return this.sourcePaused && this.hasWaitingSink;
  }

  private dropStalled(): void {
    const stalled = [...this.cursors].filter((cursor) => cursor.isFull);
    this.stallTimer = undefined;
    if (!this.isHoldingUp()) return;
    for (const cursor of stalled) {
      // It lets go of its queue, and asks for those bytes again when it reads on.
      if (this.source.canResend?.(cursor.sink)) cursor.resend({ start: cursor.next, end: cursor.end });
      else cursor.fail(new Problem('http_response_incomplete', 'The client stopped reading and held up others.'));
    }
  }
}
