import type { ClientRequest, IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import type { Clock } from '../../cache/contract';
import type { Flow, Sink } from '../../copier/contract';
import { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { isIdempotent } from '../../policy/caching/request';
import type { ResponseHead } from '../../policy/caching/response';
import type { Settings } from '../../config/schema';
import type { Dialer } from './dialer';
import { describeFailure } from './failures';
import { type HttpProxyRelay, originAddresses } from './http-proxy';
import { incoming, type Outgoing, poolNameOf } from './wire';

/** This much of an idempotent request's content is kept, so that it can be sent again after a dead connection. */
const REPLAY_LIMIT = 1024 * 1024;

/** Takes over the connection after a 101. `protocol` is the origin's Upgrade field. */
export type OnUpgrade = (head: ResponseHead, protocol: string, socket: Socket) => void;

interface RelayParts {
  readonly relay: HttpProxyRelay;
  readonly dialer: Dialer;
  readonly clock: Clock;
  readonly settings: Settings;
}

/** A request that the cache does not fetch itself: an upload, another method, or an upgrade. */
export class RelayedRequest implements Flow {
  private attempt!: ClientRequest;
  private body = new PassThrough();
  private response: IncomingMessage | undefined;
  private replay: Buffer[] | undefined;
  private replayBytes = 0;
  private isUploaded = false;
  private isPaused = false;
  private isOver = false;

  constructor(
    private readonly parts: RelayParts,
    private readonly outgoing: Outgoing,
    private readonly sink: Sink,
    private readonly onUpgrade?: OnUpgrade,
  ) {
    if (isIdempotent(outgoing.request.method)) this.replay = [];
  }

  send(): void {
    const { upload } = this.outgoing.request;
    this.sink.start(this);
    if (this.isOver) return;
    this.isUploaded = !upload;
    this.open(this.onUpgrade === undefined);
    upload?.stream
      .on('data', (bytes: Buffer) => this.upload(bytes))
      .on('error', (error) =>
        this.fail(new Problem('http_request_error', `The upload broke off: ${error.message}`, { cause: error })),
      )
      .on('end', () => {
        this.isUploaded = true;
        this.endUpload();
      });
  }

  abort(): void {
    this.finish();
    this.attempt?.destroy();
  }

  pause(): void {
    this.isPaused = true;
    this.response?.pause();
  }

  resume(): void {
    this.isPaused = false;
    this.response?.resume();
  }

  private open(isPooled: boolean): void {
    const { relay, dialer, settings } = this.parts;
    const { request, via } = this.outgoing;
    const { origin } = request.target;
    const { reach } = request.client;
    this.body = new PassThrough().on('drain', () => request.upload?.stream.resume());
    const attempt = (this.attempt = relay.open({
      outgoing: this.outgoing,
      body: this.body,
      poolName: isPooled ? poolNameOf(request) : undefined,
      maxHeadSize: settings.limits.headSize,
      dial: () => dialer.dial(origin, reach, this.onUpgrade ? 'upgrade' : 'request', via),
    }));
    attempt.on('socket', (socket) => this.watchForSilence(attempt, socket));
    attempt.on('information', ({ statusCode, statusMessage, rawHeaders }) => {
      const head = this.headOf(statusCode, statusMessage, rawHeaders);
      if (head) this.guarded(() => this.sink.interim?.(head));
    });
    attempt.on('response', (response) => this.guarded(() => this.receive(response)));
    attempt.on('upgrade', (response, socket, early) => this.upgrade(response, socket, early));
    attempt.on('error', (error) => attempt === this.attempt && this.retryOrFail(error));
    // An empty write sends the head at once and, unlike flushHeaders, as Latin-1.
    if (request.upload) attempt.write(Buffer.alloc(0));
    for (const bytes of this.replay ?? []) this.body.write(bytes);
    if (this.isUploaded) this.endUpload();
    else if (!this.body.writableNeedDrain && this.replayBytes > 0) request.upload?.stream.resume();
  }

  private watchForSilence(attempt: ClientRequest, socket: Socket): void {
    const { timeouts } = this.parts.settings;
    const onSilence = (): void => {
      // The client's own pace is judged by timeouts.client.
      const awaitsClient = this.isPaused || (!this.isUploaded && !this.body.writableNeedDrain);
      if (awaitsClient) return void socket.setTimeout(timeouts.origin);
      this.fail({ code: this.response ? 'UND_ERR_BODY_TIMEOUT' : 'UND_ERR_HEADERS_TIMEOUT' });
    };
    socket.setTimeout(timeouts.origin).on('timeout', onSilence);
    attempt.once('close', () => socket.off('timeout', onSilence));
  }

  private upload(bytes: Buffer): void {
    if (this.isOver) return;
    this.replayBytes += bytes.length;
    if (this.replayBytes > REPLAY_LIMIT) this.replay = undefined;
    this.replay?.push(bytes);
    if (!this.body.write(bytes)) this.outgoing.request.upload!.stream.pause();
  }

  private endUpload(): void {
    const trailers = this.outgoing.request.upload?.trailers?.().endToEnd();
    if (trailers?.names.length) this.attempt.addTrailers(trailers.pairs());
    this.body.end();
  }

  private receive(response: IncomingMessage): void {
    const head = this.headOf(response.statusCode!, response.statusMessage!, response.rawHeaders);
    response.on('error', (error) => this.fail(error));
    if (!head) return;
    if (head.status < 200) return this.fail(new Error('a 101 that names no protocol'));
    let offset = 0;
    this.response = response;
    this.replay = undefined;
    response.on('data', (bytes: Buffer) => {
      offset += bytes.length;
      if (!this.isOver) this.guarded(() => this.sink.chunk(bytes, offset - bytes.length));
    });
    response.on('end', () => {
      // An origin that answers early, with a 413 say, has not read the rest.
      if (!this.attempt.writableEnded) this.attempt.destroy();
      if (this.finish())
        this.sink.done(response.rawTrailers.length > 0 ? new Fields(response.rawTrailers).endToEnd() : undefined);
    });
    this.sink.head(head);
  }

  private upgrade(response: IncomingMessage, socket: Socket, early: Buffer): void {
    const head = this.headOf(101, response.statusMessage!, response.rawHeaders);
    if (!head || !this.onUpgrade) {
      socket.destroy();
      return this.fail(new Error('a 101 that was not asked for'));
    }
    this.finish();
    if (early.length > 0) socket.unshift(early);
    this.onUpgrade(head, response.headers.upgrade ?? '', socket);
  }

  private headOf(status: number, text: string, lines: string[]): ResponseHead | undefined {
    if (this.isOver) return undefined;
    try {
      const address = originAddresses.get(this.attempt.socket!) ?? '';
      return incoming(this.outgoing, status, text, lines, this.parts.clock(), address);
    } catch (error) {
      this.fail(error);
      return undefined;
    }
  }

  /** An exception in one of Node's event handlers would end the process. */
  private guarded(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.fail(Problem.from(error));
    }
  }

  private retryOrFail(error: Error): void {
    const problem = describeFailure(error, this.outgoing.request.target.origin);
    const metDeadConnection = this.attempt.reusedSocket && problem.type === 'connection_terminated';
    if (metDeadConnection && this.replay && !this.isOver) this.open(false);
    else if (!this.response?.complete || !this.response.headers['content-length']) this.fail(problem);
  }

  private fail(error: unknown): void {
    if (!this.finish()) return;
    this.attempt.destroy();
    this.sink.problem(describeFailure(error, this.outgoing.request.target.origin));
  }

  /** True the first time. What is left of the upload is read and dropped, so that the client gets to its answer. */
  private finish(): boolean {
    if (this.isOver) return false;
    this.isOver = true;
    this.outgoing.request.upload?.stream.resume();
    return true;
  }
}
