import type { Fields } from '../http/fields';
import { Problem } from '../http/problem';
import type { ByteRange } from '../http/range-set';
import type { ResponseHead } from '../policy/caching/response';
import type { Backlog, FlowControl, Sink, Source } from './contract';
import { Lane, type LaneHost } from './lane';

const EVERYTHING: ByteRange = { start: 0, end: Infinity };

/**
 * Copies one body to any number of sinks. A sink that falls behind reads from the backlog and delays nobody.
 * Without a backlog the source waits for the slowest sink, so that memory stays bounded.
 */
export class Copier implements LaneHost {
  ending: LaneHost['ending'];
  private readonly lanes = new Set<Lane>();
  private sourcePaused = false;
  private impatience: NodeJS.Timeout | undefined;

  constructor(
    private readonly source: Source,
    readonly backlog: Backlog | undefined = undefined,
    /** How long, in milliseconds, a stalled sink may hold up others before it fails. By default for ever. */
    private readonly patience?: number,
  ) {}

  /** Tells the sink its head and sends it a range of the body, from the backlog or as it arrives. */
  attach(sink: Sink<FlowControl>, head: ResponseHead, range: ByteRange = EVERYTHING, chunkSize?: number): void {
    const lane = new Lane(this, sink, range);
    if (chunkSize !== undefined) lane.setChunkSize(chunkSize);
    this.lanes.add(lane);
    try {
      sink.start(lane);
      if (this.lanes.has(lane)) sink.head(head);
    } catch (error) {
      lane.fail(error as Error);
    }
    lane.pump();
  }

  /** Chunks may come in any order, and more than once. */
  chunk(bytes: Buffer, offset: number): void {
    const inBacklog = this.backlog !== undefined && this.backlog.nextMissing(offset) >= offset + bytes.length;
    let full = false;
    for (const lane of this.lanes) {
      lane.offer(bytes, offset, inBacklog);
      full ||= lane.isFull;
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
    for (const lane of this.lanes) lane.fail(error);
  }

  /** Lets waiting sinks ask the source again, after it has changed what it is going to send. */
  wake(): void {
    for (const lane of this.lanes) lane.pump();
  }

  /** For a source that lost its place: asks each sink where it stands, and returns the lowest offset still needed. */
  resynchronise(): number {
    let lowest = Infinity;
    for (const lane of this.lanes) {
      const expected = lane.sink.nextOffset?.() ?? lane.next;
      if (expected !== lane.next) lane.resend({ start: expected, end: lane.end });
      lowest = Math.min(lowest, lane.needsFrom);
    }
    return lowest;
  }

  /** The sinks that still need some of `range` from the source. */
  waitingFor(range: ByteRange): Sink<FlowControl>[] {
    return [...this.lanes]
      .filter((lane) => Math.max(lane.needsFrom, range.start) < Math.min(lane.end, range.end))
      .map((lane) => lane.sink);
  }

  starved(lane: Lane): Error | undefined {
    this.watchStalled();
    return this.source.supply({ start: lane.next, end: lane.end }, lane.sink);
  }

  drained(): void {
    if (!this.sourcePaused || [...this.lanes].some((lane) => lane.isFull)) return;
    this.sourcePaused = false;
    clearTimeout(this.impatience);
    this.impatience = undefined;
    this.source.resume();
  }

  closed(lane: Lane): void {
    this.lanes.delete(lane);
    this.drained();
    this.source.released?.(lane.sink);
    if (this.lanes.size === 0) this.source.abort();
  }

  /** Patience runs only while a sink waits for a source that another holds up. */
  private watchStalled(): void {
    if (this.patience !== undefined && !this.impatience && this.isHoldingUp())
      this.impatience = setTimeout(() => this.dropStalled(), this.patience).unref();
  }

  private isHoldingUp(): boolean {
    return this.sourcePaused && [...this.lanes].some((lane) => lane.isWaiting);
  }

  private dropStalled(): void {
    const stalled = [...this.lanes].filter((lane) => lane.isFull);
    this.impatience = undefined;
    if (!this.isHoldingUp()) return;
    for (const lane of stalled)
      lane.fail(new Problem('http_response_incomplete', 'The client stopped reading and held up others.'));
  }
}
