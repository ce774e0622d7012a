import type { Clock } from '../../cache/contract';
import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import { isIdempotent } from '../../policy/caching/request';
import type { Attempt, OriginConnection, Retry } from './connection';
import { describeFailure } from './failures';
import type { Pool, PooledRequest } from './pool';
import { ReplayableUpload } from './replayable-upload';
import { incoming, type Outgoing, type ReceivedHead } from './wire';

const MOST_RETRIES = 4;

/** One request to an origin, over whichever connections it takes. */
export class OriginFetch implements PooledRequest, Attempt, Flow {
  readonly upload: ReplayableUpload | undefined;
  isOver = false;
  wantsNew = false;
  needsHttp1 = false;
  private flow: Flow = NO_FLOW;
  private address = '';
  private isAnswered = false;
  private isPaused = false;
  private offset = 0;
  private retries = 0;

  constructor(
    private readonly pool: Pool,
    readonly outgoing: Outgoing,
    private readonly sink: Sink,
    private readonly clock: Clock,
  ) {
    const { upload } = outgoing.request;
    this.upload = upload && new ReplayableUpload(upload, (problem) => this.fail(problem));
  }

  send(): void {
    this.sink.start(this);
    if (!this.isOver) this.pool.acquire(this);
  }

  use(connection: OriginConnection): void {
    this.address = connection.address;
    this.flow = connection.send(this);
    if (this.isPaused) this.flow.pause();
  }

  abort(): void {
    const { flow } = this;
    if (this.finish()) flow.abort();
  }

  pause(): void {
    this.isPaused = true;
    this.flow.pause();
  }

  resume(): void {
    this.isPaused = false;
    this.flow.resume();
  }

  interim(head: ReceivedHead): void {
    this.sink.interim?.(incoming(this.outgoing, head, this.clock(), this.address));
  }

  head(head: ReceivedHead): void {
    this.isAnswered = true;
    this.upload?.commit();
    this.sink.head(incoming(this.outgoing, head, this.clock(), this.address));
  }

  data(bytes: Buffer): void {
    this.offset += bytes.length;
    this.sink.chunk(bytes, this.offset - bytes.length);
  }

  done(trailers: Fields | undefined, doubt: string | undefined): void {
    if (this.finish()) this.sink.done(trailers, doubt);
  }

  failed(error: unknown, retry?: Retry): void {
    this.flow = NO_FLOW;
    const mayRepeat = retry === 'stale' ? isIdempotent(this.outgoing.request.method) : retry !== undefined;
    const canRepeat = !this.isOver && !this.isAnswered && this.upload?.canReplay !== false;
    this.retries += retry === 'surplus' ? 1 / 64 : 1;
    if (!mayRepeat || !canRepeat || this.retries > MOST_RETRIES) return this.fail(error);
    this.upload?.unpipe();
    this.wantsNew = retry === 'stale';
    this.needsHttp1 ||= retry === 'http1';
    this.pool.acquire(this);
  }

  fail(error: unknown): void {
    const { flow } = this;
    if (!this.finish()) return;
    flow.abort();
    this.sink.problem(describeFailure(error, this.outgoing.request.target.origin));
  }

  /** True the first time. */
  private finish(): boolean {
    if (this.isOver) return false;
    this.isOver = true;
    this.flow = NO_FLOW;
    this.upload?.discard();
    return true;
  }
}
