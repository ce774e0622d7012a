import { readSync } from 'node:fs';
import type { OnReadOpts, Socket } from 'node:net';
import type { Flow } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import type { Progress } from '../../http/http1/body-decoder';
import { chunkStart, CRLF, lastChunk, requestHead } from '../../http/http1/encoder';
import { ResponseDecoder, type ResponseReceiver } from '../../http/http1/response-decoder';
import type { ParsedResponse } from '../../http/http1/response-head';
import { ParseFailure } from '../../http/parse-failure';
import { codeOf, Problem } from '../../http/problem';
import type { Settings } from '../../config/schema';
import { isIdempotent } from '../../policy/caching/request';
import { descriptorOf, writeSoon } from '../write-now';
import { type Attempt, type ConnectionOwner, IDLE_TIME, type OriginConnection, RECENT } from './connection';
import type { Link } from './dialer/dialer';
import { badResponse, silence } from './failures';
import type { UploadTarget } from './replayable-upload';

/** RFC 9110 §9.3.1: an origin may leave the content of these unread, and then take it for the next request. */
const TAKES_NO_CONTENT = new Set(['GET', 'HEAD', 'DELETE', 'OPTIONS', 'TRACE']);

/** All plain connections read into this, which spares an allocation for each read. */
const shared = Buffer.allocUnsafeSlow(256 * 1024);

/** Is given to a socket as it is dialled, before it is known what will be spoken over it. */
export class SharedRead implements OnReadOpts {
  readonly buffer = shared;
  connection: Http1Connection | undefined;
  readonly callback = (length: number): boolean => (this.connection?.read(shared, length), true);
}

/** HTTP/1.1 to an origin, one request at a time. */
export class Http1Connection implements OriginConnection, ResponseReceiver, UploadTarget, Flow {
  readonly isMultiplexed = false;
  readonly address: string;
  private readonly socket: Socket;
  private attempt: Attempt | undefined;
  private decoder: ResponseDecoder | undefined;
  private isUsed = false;
  private isAnswered = false;
  private isChunked = false;
  private isSent = false;
  private isPaused = false;
  private isReading = false;
  /** The origin has refused an upload. With the rest unread, its close arrives as a reset. */
  private isRefused = false;
  private isLastUse = false;
  /** What the connection shows and the message does not. */
  private doubt: string | undefined;
  private writeError: Error | undefined;
  /** Milliseconds since the last progress. */
  private quiet = 0;
  private idleTime = IDLE_TIME;

  /** A pinned connection has logged in, and lasts as long as its client's. */
  constructor(
    { socket, address }: Link,
    private readonly owner: ConnectionOwner,
    private readonly settings: () => Settings,
    private readonly isPinned: boolean,
  ) {
    this.socket = socket;
    this.address = address;
    socket.on('data', (bytes: Buffer) => this.read(bytes, bytes.length));
    socket.on('drain', () => this.onDrain());
    socket.on('end', () => this.onEnd());
    socket.on('error', (error) => (this.isRefused ? this.onEnd() : this.breakOff(error, true)));
    socket.on('close', () => {
      this.breakOff({ code: 'ECONNRESET' }, true);
      owner.closed(this);
    });
    survivingWriteErrors(socket, (error) => (this.writeError ??= error));
  }

  get hasRoom(): boolean {
    return !this.decoder && !this.socket.destroyed;
  }

  get isRecent(): boolean {
    return this.isPinned || this.quiet <= RECENT;
  }

  send(attempt: Attempt): Flow {
    const { request, path, fields } = attempt.outgoing;
    const { upload } = attempt;
    this.attempt = attempt;
    this.decoder = new ResponseDecoder(request.method, this.settings().limits.headSize, this);
    this.isAnswered = this.isRefused = false;
    this.isLastUse = upload !== undefined && !this.isPinned && TAKES_NO_CONTENT.has(request.method);
    this.isSent = !upload;
    this.isChunked = upload !== undefined && !fields.has('content-length');
    this.quiet = 0;
    this.socket.ref();
    // An HTTP/1.0 origin keeps the connection only if it is asked to.
    const all = fields.plus('Connection', this.isLastUse ? 'close' : 'keep-alive');
    writeSoon(this.socket, requestHead(request.method, path, all, this.isChunked));
    upload?.pipeTo(this);
    return this;
  }

  write(bytes: Buffer): boolean {
    const { socket } = this;
    this.quiet = 0;
    if (this.writeError || !socket.writable) return false;
    if (!this.isChunked) return socket.write(bytes);
    socket.cork();
    socket.write(chunkStart(bytes.length), 'latin1');
    socket.write(bytes);
    socket.write(CRLF, 'latin1');
    socket.uncork();
    return !socket.writableNeedDrain;
  }

  end(trailers: Fields | undefined): void {
    this.isSent = true;
    if (this.isChunked && this.socket.writable) this.socket.write(lastChunk(trailers), 'latin1');
  }

  read(bytes: Buffer, length: number): void {
    // Whatever an idle connection says would be taken for the answer to the next request.
    if (!this.decoder) return this.close();
    if (this.isAnswered) this.quiet = 0;
    this.advance((decoder) => decoder.read(bytes, 0, length));
  }

  interim(head: ParsedResponse): void {
    this.attempt?.interim(head);
  }

  head(head: ParsedResponse): void {
    if (head.status === 101 && this.attempt) {
      throw badResponse(
        this.attempt.outgoing.request.target.origin,
        new ParseFailure('it is a 101 that was not asked for'),
      );
    }
    const { attempt } = this;
    // RFC 9110 §15.5.9: some origins say this as they close an idle connection, so it may not be meant for this request.
    if (
      head.status === 408 &&
      this.isUsed &&
      attempt &&
      !attempt.upload &&
      isIdempotent(attempt.outgoing.request.method)
    )
      return this.finish(false)?.failed({ code: 'ECONNRESET' }, 'stale');
    this.isRefused = head.status >= 400 && attempt?.upload !== undefined;
    const hint = head.fields.get('keep-alive');
    const seconds = hint === undefined ? undefined : /\btimeout=(\d+)/i.exec(hint)?.[1];
    if (seconds !== undefined) this.idleTime = Math.min(IDLE_TIME, 1000 * Number(seconds) - 1000);
    this.isAnswered = true;
    this.quiet = 0;
    this.attempt?.head(head);
  }

  data(bytes: Buffer, start: number, end: number): void {
    if (bytes !== shared) return this.attempt?.data(bytes.subarray(start, end));
    const copy = Buffer.allocUnsafe(end - start);
    bytes.copy(copy, 0, start, end);
    this.attempt?.data(copy);
  }

  /** During a read the connection is given until its end, since the response may end with it. */
  abort(): void {
    this.attempt = undefined;
    if (!this.isReading) this.finish(false);
  }

  pause(): void {
    this.isPaused = true;
    this.socket.pause();
  }

  resume(): void {
    if (!this.isPaused) return;
    this.isPaused = false;
    this.socket.resume();
  }

  tick(elapsed: number): void {
    const { attempt } = this;
    // The client's own pace is judged by timeouts.client.
    const awaitsClient = this.isPaused || attempt?.upload?.awaitsClient;
    this.quiet = awaitsClient ? 0 : this.quiet + elapsed;
    if (!attempt) return void (this.isPinned || this.quiet < this.idleTime || this.close());
    if (this.quiet - elapsed < this.settings().timeouts.origin) return;
    this.breakOff(silence(attempt.outgoing.request.target.origin, this.isAnswered), false);
  }

  close(): void {
    this.socket.destroy();
  }

  private advance(step: (decoder: ResponseDecoder) => Progress): void {
    const decoder = this.decoder!;
    let progress: Progress;
    this.isReading = true;
    try {
      progress = step(decoder);
    } catch (error) {
      // An exception in one of Node's event handlers would end the process.
      return this.breakOff(Problem.from(error), false);
    } finally {
      this.isReading = false;
    }
    if (progress === 'done') {
      // An origin that answers early, with a 413 say, has not read the rest.
      const isClean = decoder.isReusable && this.isSent && !this.writeError && this.socket.writableLength === 0;
      this.finish(isClean && !this.isLastUse)?.done(decoder.trailers, decoder.doubt ?? this.doubt);
    } else if (!this.attempt) {
      this.finish(false);
    } else if (progress !== 'more') {
      this.breakOff(badResponse(this.attempt.outgoing.request.target.origin, progress), true);
    }
  }

  private onDrain(): void {
    this.quiet = 0;
    if (!this.writeError) this.attempt?.upload?.resume();
  }

  private onEnd(): void {
    if (this.decoder && !this.isRefused && wasReset(this.socket)) {
      if (!('encrypted' in this.socket)) return this.breakOff({ code: 'ECONNRESET' }, true);
      // TLS may have been closed in good order before it, which Node does not tell.
      this.doubt = 'its connection was reset';
    }
    // On Windows there is no descriptor, and no need for one: a reset is reported as such.
    if (descriptorOf(this.socket) < 0 && !this.isRefused && process.platform !== 'win32')
      this.doubt = 'its connection may have been reset';
    if (this.decoder) this.advance((decoder) => decoder.close());
    this.close();
  }

  private breakOff(error: unknown, mayBeStale: boolean): void {
    const isStale = mayBeStale && this.isUsed && this.decoder?.hasBegun === false;
    this.finish(false)?.failed(error, isStale ? 'stale' : undefined);
  }

  /** Ends the request that is under way, if there is one, and returns who has yet to be told. */
  private finish(isReusable: boolean): Attempt | undefined {
    const { attempt, decoder, socket } = this;
    this.attempt = this.decoder = undefined;
    if (!isReusable || (this.idleTime <= 0 && !this.isPinned)) socket.destroy();
    if (!decoder) return undefined;
    this.isUsed = true;
    this.quiet = 0;
    this.resume();
    socket.unref();
    this.owner.released(this);
    return attempt;
  }
}

/** libuv reports a reset that arrives together with the last bytes as an orderly end. One more read tells them apart. */
function wasReset(socket: Socket): boolean {
  try {
    readSync(descriptorOf(socket), Buffer.alloc(1));
    return false;
  } catch (error) {
    return codeOf(error) === 'ECONNRESET';
  }
}

/**
 * An origin that refuses an upload answers and closes, and the next write then fails. Node would destroy the socket
 * at that, with the answer still unread.
 */
export function survivingWriteErrors(socket: Socket, onError: (error: Error) => void): void {
  type Done = (error?: Error | null) => void;
  const [write, writev] = [socket._write.bind(socket), socket._writev?.bind(socket)];
  const noting =
    (done: Done): Done =>
    (error) => (error && onError(error), done());
  socket._write = (chunk, encoding, done) => write(chunk, encoding, noting(done));
  if (writev) socket._writev = (chunks, done) => writev(chunks, noting(done));
}
