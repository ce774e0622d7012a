import type { Dispatcher } from 'undici';
import type { Clock } from '../../cache/contract';
import type { Flow, Sink } from '../../copier/contract';
import { Fields, trimSpace } from '../../http/fields';
import { codeOf, messageOf } from '../../http/problem';
import { describeFailure } from './failures';
import type { PooledRequest, Connection, Pool } from './pool';
import { incoming, type Outgoing } from './wire';

/** A GET or HEAD without content, sent with undici. */
export class BodilessRequest implements PooledRequest, Flow, Dispatcher.DispatchHandler {
  isAborted = false;
  wantsNew = false;
  private connection: Connection | undefined;
  private giveBack: (() => void) | undefined;
  private resumeParser: (() => void) | undefined;
  private isAnswered = false;
  private isPaused = false;
  private endsAtClose = false;
  private offset = 0;

  /** `onUnaskedContinue` is called, in place of anything on the sink, if the origin sends a 100. */
  constructor(
    private readonly pool: Pool,
    readonly outgoing: Outgoing,
    private readonly sink: Sink,
    private readonly clock: Clock,
    private readonly onUnaskedContinue: () => void,
  ) {}

  send(): void {
    this.sink.start(this);
    if (!this.isAborted) this.pool.acquire(this);
  }

  use(connection: Connection, giveBack: () => void): void {
    const { request, path, lines } = this.outgoing;
    this.connection = connection;
    this.giveBack = giveBack;
    connection.client.dispatch({ method: request.method, path, headers: lines }, this);
  }

  fail(error: unknown): void {
    if (this.isAborted) return;
    this.isAborted = true;
    // undici can fail a request inside dispatch, and the sink expects nothing before `send` returns.
    queueMicrotask(() => this.sink.problem(describeFailure(error, this.outgoing.request.target.origin)));
  }

  abort(): void {
    this.isAborted = true;
    this.connection?.socket.destroy();
  }

  pause(): void {
    this.isPaused = true;
  }

  resume(): void {
    if (!this.isPaused) return;
    this.isPaused = false;
    // undici's parser is not re-entrant, and this may be called from another response's data.
    queueMicrotask(() => this.connection && !this.isPaused && this.resumeParser?.());
  }

  onConnect(): void {}

  onHeaders(status: number, raw: Buffer[], resume: () => void, statusText: string): boolean {
    if (this.isAborted) return true;
    const text = /^[\x20-\x7e]*$/.test(statusText) ? statusText : Buffer.from(statusText).toString('latin1');
    const lines = linesOf(raw);
    const head = incoming(this.outgoing, status, text, lines, this.clock(), this.connection!.address);
    this.isAnswered = true;
    this.resumeParser = resume;
    if (status < 200) {
      this.sink.interim?.(head);
    } else {
      this.endsAtClose =
        !head.fields.has('content-length') && !new Fields(lines).tokens('transfer-encoding').includes('chunked');
      this.sink.head(head);
    }
    return true;
  }

  onData(bytes: Buffer): boolean {
    const offset = this.offset;
    this.offset += bytes.length;
    if (!this.isAborted && bytes.length > 0) this.sink.chunk(bytes, offset);
    return !this.isPaused;
  }

  onComplete(trailers: string[] | null): void {
    const { socket } = this.connection!;
    const giveBack = this.detach();
    // undici takes a reset for the proper end of a body that ends at close.
    if (this.endsAtClose && socket.errored) this.fail(socket.errored);
    else if (!this.isAborted) this.sink.done(trailers?.length ? new Fields(linesOf(trailers)).endToEnd() : undefined);
    giveBack();
  }

  onError(error: Error): void {
    if (!this.connection) return;
    const { isUsed, socket } = this.connection;
    socket.destroy();
    this.detach()();
    if (this.isAborted) return;
    if (
      codeOf(error) === 'UND_ERR_SOCKET' &&
      messageOf(error) === 'bad response' &&
      this.offset === 0 &&
      !this.resumeParser
    ) {
      return this.onUnaskedContinue();
    }
    const problem = describeFailure(error, this.outgoing.request.target.origin);
    if (!isUsed || this.isAnswered || problem.type !== 'connection_terminated') return this.fail(problem);
    this.wantsNew = true;
    this.pool.acquire(this);
  }

  private detach(): () => void {
    this.connection = undefined;
    return this.giveBack!;
  }
}

function linesOf(raw: readonly (Buffer | string)[]): string[] {
  return raw.map((part) => trimSpace(part.toString('latin1')));
}
