import { type ClientHttp2Stream, constants, type OutgoingHttpHeaders } from 'node:http2';
import type { Settings } from '../../config/schema';
import type { Flow } from '../../copier/contract';
import { Fields } from '../../http/fields';
import { isGrpc } from '../../http/grpc';
import type { StreamReader } from '../../http/http2/frame-reader';
import { parseHead, parseTrailers } from '../../http/http2/response-head';
import { ParseFailure } from '../../http/parse-failure';
import { Problem } from '../../http/problem';
import { isIdempotent } from '../../policy/caching/request';
import type { Attempt, Retry } from './connection';
import { badResponse, silence } from './failures';
import type { UploadTarget } from './replayable-upload';

const PIECE = 64 * 1024;

/** What a stream needs of its connection. */
export interface StreamOwner {
  readonly isCongested: boolean;
  settings(): Settings;
  /** The count of bytes that wait for their readers has changed. */
  holds(change: number): void;
  /** Why a stream has closed before its end. `reset` is the origin's code, if it sent one. */
  explain(stream: Http2Stream, reset: number | undefined): [error: unknown, retry?: Retry];
  released(stream: Http2Stream): void;
}

/** One request over HTTP/2. Its head and its end are known from the frames; its body comes through node:http2. */
export class Http2Stream implements StreamReader, UploadTarget, Flow {
  readonly id: number;
  readonly method: string;
  isAnswered = false;
  private attempt: Attempt | undefined;
  private length = Infinity;
  private arrived = 0;
  private delivered = 0;
  private isEnded = false;
  private reset: number | undefined;
  private trailers: Fields | undefined;
  private uploadTrailers = Fields.none;
  /** What was still unread when node:http2 closed the stream. */
  private rest: Buffer | undefined;
  private isPaused = false;
  /** Milliseconds since the last progress. */
  private quiet = 0;

  constructor(
    readonly stream: ClientHttp2Stream,
    attempt: Attempt,
    private readonly owner: StreamOwner,
  ) {
    this.id = stream.id ?? Infinity;
    this.method = attempt.outgoing.request.method;
    this.attempt = attempt;
    stream.on('data', (bytes: Buffer) => this.deliver(bytes));
    stream.on('drain', () => this.onDrain());
    stream.on('wantTrailers', () => stream.sendTrailers(joinedFields(this.uploadTrailers)));
    for (const event of ['end', 'error', 'close']) stream.on(event, () => this.onClose());
  }

  get canRepeat(): boolean {
    return isIdempotent(this.method) && this.attempt?.upload?.canReplay !== false;
  }

  write(bytes: Buffer): boolean {
    this.quiet = 0;
    return this.stream.writable && this.stream.write(bytes) && !this.owner.isCongested;
  }

  end(trailers: Fields | undefined): void {
    this.uploadTrailers = trailers ?? Fields.none;
    this.stream.end();
  }

  onDrain(): void {
    const upload = this.attempt?.upload;
    if (!upload || this.stream.writableNeedDrain || this.owner.isCongested) return;
    if (!this.stream.writableEnded) this.quiet = 0;
    upload.resume();
  }

  onFields(lines: string[], isLast: boolean): void {
    if (this.isEnded || this.reset !== undefined) return;
    const { headSize } = this.owner.settings().limits;
    if (this.isAnswered) {
      const trailers = isLast ? parseTrailers(lines, headSize) : new ParseFailure('it has a second head');
      if (trailers instanceof ParseFailure) return this.refuse(trailers);
      if (trailers.names.length > 0) this.trailers = trailers;
      return this.onData(0, true);
    }
    const head = parseHead(this.method, lines, headSize);
    if (head instanceof ParseFailure) return this.refuse(head);
    if (head.status < 200) {
      if (isLast) return this.refuse(new ParseFailure('it ends after a 1xx'));
      return this.tell((attempt) => attempt.interim(head));
    }
    this.isAnswered = true;
    this.isEnded = isLast;
    this.quiet = 0;
    this.length = head.length ?? Infinity;
    this.tell((attempt) => attempt.head(head));
    if (head.hasBody) this.settle();
    else this.complete(undefined);
  }

  onData(length: number, isLast: boolean): void {
    if (this.isEnded || this.reset !== undefined) return;
    if (!this.isAnswered) return this.refuse(new ParseFailure('its body comes before its head'));
    if (length > 0) this.quiet = 0;
    this.arrived += length;
    this.isEnded = isLast;
    this.owner.holds(length);
    this.settle();
  }

  onReset(code: number): void {
    this.reset ??= code;
  }

  abort(): void {
    this.finish();
  }

  pause(): void {
    if (!this.attempt) return;
    this.isPaused = true;
    this.stream.pause();
  }

  resume(): void {
    this.isPaused = false;
    if (this.rest) this.deliverRest();
    else this.stream.resume();
  }

  tick(elapsed: number): void {
    if (!this.attempt) return;
    const { upload, outgoing } = this.attempt;
    const { timeouts } = this.owner.settings();
    // The client's own pace is judged by timeouts.client.
    this.quiet = this.isPaused || upload?.awaitsClient ? 0 : this.quiet + elapsed;
    const limit = isGrpc(outgoing.fields) ? Math.max(timeouts.tunnel, timeouts.origin) : timeouts.origin;
    if (this.quiet - elapsed >= limit) this.fail(silence(outgoing.request.target.origin, this.isAnswered));
  }

  fail(error: unknown, retry?: Retry): void {
    this.finish()?.failed(error, retry);
  }

  private deliver(bytes: Buffer): void {
    if (!this.attempt) return;
    const wanted = bytes.subarray(0, this.length - this.delivered);
    this.delivered += bytes.length;
    this.owner.holds(-bytes.length);
    if (wanted.length > 0) this.tell((attempt) => attempt.data(wanted));
    this.settle();
  }

  private settle(): void {
    if (this.delivered > this.length) return this.complete('it is longer than its Content-Length');
    if (!this.isEnded || this.delivered < this.arrived) return;
    if (this.length === Infinity || this.delivered === this.length) return this.complete(undefined);
    this.refuse(new ParseFailure('it is shorter than its Content-Length', 'http_response_incomplete'));
  }

  /** A response that has come whole must outlast its connection, however slow its reader is. */
  private onClose(): void {
    if (!this.attempt || this.rest) return;
    this.rest = (this.stream.removeAllListeners('data').pause().read() as Buffer | null) ?? Buffer.alloc(0);
    this.deliverRest();
  }

  private deliverRest(): void {
    while (this.attempt && this.rest!.length > 0) {
      if (this.isPaused) return;
      const piece = this.rest!.subarray(0, PIECE);
      this.rest = this.rest!.subarray(PIECE);
      this.deliver(piece);
    }
    if (this.attempt) this.fail(...this.owner.explain(this, this.reset));
  }

  /** An exception in one of Node's event handlers would end the process. */
  private tell(news: (attempt: Attempt) => void): void {
    try {
      if (this.attempt) news(this.attempt);
    } catch (error) {
      this.fail(Problem.from(error));
    }
  }

  private complete(doubt: string | undefined): void {
    this.finish()?.done(this.trailers, doubt);
  }

  private refuse(failure: ParseFailure): void {
    if (this.attempt) this.fail(badResponse(this.attempt.outgoing.request.target.origin, failure));
  }

  /** Returns who has yet to be told. */
  private finish(): Attempt | undefined {
    const { attempt, stream } = this;
    if (!attempt) return undefined;
    this.attempt = this.rest = undefined;
    const isSent = !attempt.upload || stream.sentTrailers !== undefined;
    if (!this.isEnded || !isSent) stream.close(constants.NGHTTP2_CANCEL);
    // node:http2 keeps a stream until both of its sides are done with.
    if (stream.closed) setImmediate(() => stream.destroy());
    else stream.resume();
    this.owner.holds(this.delivered - this.arrived);
    this.owner.released(this);
    return attempt;
  }
}

function joinedFields(fields: Fields): OutgoingHttpHeaders {
  return Object.fromEntries(fields.without('http2-settings').names.map((name) => [name, fields.get(name)]));
}
