import http2, { type ClientHttp2Session, type ClientHttp2Stream, constants } from 'node:http2';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { Settings } from '../../config/schema';
import { type Flow, NO_FLOW } from '../../copier/contract';
import { trimSpace } from '../../http/fields';
import { FrameReader } from '../../http/http2/frame-reader';
import { ParseFailure } from '../../http/parse-failure';
import { messageOf, Problem } from '../../http/problem';
import type { Origin } from '../../http/target';
import { isIdempotent } from '../../policy/caching/request';
import { type Attempt, IDLE_TIME, type MultiplexOwner, type OriginConnection, RECENT, type Retry } from './connection';
import type { Link } from './dialer/dialer';
import { badResponse } from './failures';
import { survivingWriteErrors } from './http1';
import { Http2Stream, type StreamOwner } from './http2-stream';

const MiB = 1024 * 1024;
/** More than Linux lets one TCP connection have in flight, so that flow control is not what limits a download. */
const WIDE_WINDOW = 16 * MiB;
/** A paused stream fills its window. Once this much waits for readers, all the windows of a connection are narrowed. */
const MOST_HELD = 32 * MiB;
const NARROW_WINDOW = MiB;
/** How long a connection that has been quiet may take to show that it is alive, in milliseconds. */
const PING_TIME = 2000;
const LAST_STREAM_ID = 2 ** 31 - 1;

/** HTTP/2 to an origin. */
export class Http2Connection implements OriginConnection, StreamOwner {
  readonly isMultiplexed = true;
  readonly address: string;
  private readonly socket: Socket;
  /** The connection as node:http2 sees it. */
  private readonly inner: Duplex;
  private readonly session: ClientHttp2Session;
  private readonly streams = new Map<number, Http2Stream>();
  private isRetired = false;
  private isUsed = false;
  private isGreeted = false;
  private goaway: { code: number; lastId: number } | undefined;
  /** Set if the origin has broken the protocol. */
  private violation: string | undefined;
  private held = 0;
  private isNarrow = false;
  /** In milliseconds: since the origin last sent anything, since the last stream ended, and since an open ping. */
  private quiet = 0;
  private idle = 0;
  private unconfirmed: number | undefined;

  constructor(
    { socket, address }: Link,
    private readonly origin: Origin,
    private readonly owner: MultiplexOwner,
    readonly settings: () => Settings,
  ) {
    this.socket = socket;
    this.address = address;
    const inner = (this.inner = new Duplex({
      read: () => socket.resume(),
      writev: (chunks, done) => this.write(Buffer.concat(chunks.map(({ chunk }) => chunk as Buffer)), done),
    }));
    const session = (this.session = http2.connect(origin.url, {
      createConnection: () => inner,
      settings: { enablePush: false, initialWindowSize: WIDE_WINDOW },
      peerMaxConcurrentStreams: owner.streamLimit,
      maxSendHeaderBlockLength: 4 * settings().limits.headSize,
      // In megabytes. Each stream can have the replayed start of an upload waiting.
      maxSessionMemory: 10 + 2 * settings().limits.originConnections,
    }));
    session.setLocalWindowSize(2 * WIDE_WINDOW);
    session.on('remoteSettings', ({ maxConcurrentStreams = Infinity }: http2.Settings) => {
      this.isGreeted = true;
      owner.streamLimit = Math.max(1, maxConcurrentStreams);
    });
    session.on('goaway', (code: number, lastId: number) => {
      this.goaway = { code, lastId };
      if (code === constants.NGHTTP2_HTTP_1_1_REQUIRED) owner.avoidHttp2();
    });
    session.on('error', () => {}).on('close', () => socket.destroySoon());

    const maxBlockSize = Math.max(MiB, 4 * settings().limits.headSize);
    const frames = new FrameReader(this.streams, maxBlockSize, (bytes) => inner.push(bytes) || socket.pause());
    socket.on('data', (bytes: Buffer) => this.read(frames, bytes));
    socket.on('drain', () => this.streams.forEach((stream) => stream.onDrain()));
    socket.on('end', () => socket.destroy());
    socket.on('close', () => this.onClose());
    // node:http2 is first given all that has come, which may be the ends of responses.
    inner.on('error', () => {}).on('end', () => setImmediate(() => session.destroy()));
    survivingWriteErrors(socket, () => (this.isRetired = true));
    if (socket.destroyed) queueMicrotask(() => this.onClose());
  }

  get hasRoom(): boolean {
    return this.isOpen && this.streams.size < this.streamLimit;
  }

  get isRecent(): boolean {
    return this.quiet <= RECENT;
  }

  get isCongested(): boolean {
    return this.socket.writableNeedDrain;
  }

  private get isOpen(): boolean {
    return !this.isRetired && !this.session.closed && !this.session.destroyed && !this.socket.destroyed;
  }

  private get streamLimit(): number {
    const stated = this.isGreeted ? this.session.remoteSettings.maxConcurrentStreams : undefined;
    return stated ?? this.owner.streamLimit;
  }

  send(attempt: Attempt): Flow {
    if (this.session.closed || this.session.destroyed) return this.decline(attempt, { code: 'EPIPE' }, 'unprocessed');
    let stream: Http2Stream;
    try {
      stream = new Http2Stream(this.request(attempt), attempt, this);
    } catch (error) {
      return this.decline(attempt, error, 'http1');
    }
    this.streams.set(stream.id, stream);
    if (stream.id >= LAST_STREAM_ID) this.isRetired = true;
    if (!this.isRecent && this.unconfirmed === undefined) {
      this.unconfirmed = 0;
      this.session.ping(() => {});
    }
    this.socket.ref();
    attempt.upload?.pipeTo(stream);
    return stream;
  }

  holds(change: number): void {
    this.held += change;
    const isNarrow = this.held > (this.isNarrow ? MOST_HELD / 2 : MOST_HELD);
    if (isNarrow === this.isNarrow || this.session.destroyed || this.session.pendingSettingsAck) return;
    this.isNarrow = isNarrow;
    this.session.settings({ initialWindowSize: isNarrow ? NARROW_WINDOW : WIDE_WINDOW });
  }

  explain({ id, method, stream, isAnswered }: Http2Stream, reset: number | undefined): [unknown, Retry?] {
    const { goaway, origin } = this;
    const code = reset ?? goaway?.code;
    const what = reset === undefined ? 'closed the connection' : 'reset the stream';
    const type = isAnswered ? 'http_response_incomplete' : 'connection_terminated';
    const problem = this.violation
      ? badResponse(origin, new ParseFailure(this.violation))
      : new Problem(type, `${origin.authority} ${what}${code === undefined ? '' : ` (${nameOf(code)})`}.`);
    if (isAnswered) return [problem];

    if (code === constants.NGHTTP2_HTTP_1_1_REQUIRED) {
      this.owner.avoidHttp2();
      if (reset !== undefined || id > goaway!.lastId || isIdempotent(method)) return [problem, 'http1'];
    }
    // RFC 9113 §8.7
    if (goaway && id > goaway.lastId) return [problem, goaway.lastId > 0 ? 'surplus' : 'unprocessed'];
    const isUnsent = reset === undefined && !goaway?.code && stream.rstCode === constants.NGHTTP2_REFUSED_STREAM;
    if (isUnsent || reset === constants.NGHTTP2_REFUSED_STREAM) {
      // Unless it was one too many, the next would be refused as well.
      if (this.streams.size <= this.streamLimit) this.isRetired = true;
      return [problem, 'unprocessed'];
    }
    const isMisunderstood = this.violation !== undefined || code === constants.NGHTTP2_PROTOCOL_ERROR;
    if (isMisunderstood && !this.isGreeted) this.owner.avoidHttp2();
    if (isMisunderstood) return [problem, isIdempotent(method) ? 'http1' : undefined];
    return [problem, this.isUsed && reset === undefined ? 'stale' : undefined];
  }

  released(stream: Http2Stream): void {
    this.streams.delete(stream.id);
    this.isUsed ||= stream.isAnswered;
    this.idle = 0;
    if (this.streams.size === 0) this.socket.unref();
    this.owner.released(this);
  }

  tick(elapsed: number): void {
    this.quiet += elapsed;
    if (this.streams.size === 0 && (!this.isOpen || (this.idle += elapsed) >= IDLE_TIME)) return this.close();
    for (const stream of this.streams.values()) stream.tick(elapsed);
    if (this.unconfirmed === undefined || (this.unconfirmed += elapsed) <= PING_TIME) return;
    // It may only be slow, so the requests that cannot be repeated keep waiting.
    this.isRetired = true;
    for (const stream of this.streams.values()) {
      if (!stream.isAnswered && stream.canRepeat) stream.fail({ code: 'ETIMEDOUT' }, 'stale');
    }
  }

  close(): void {
    this.session.destroy();
    setImmediate(() => this.socket.destroy());
  }

  /** Throws for a request that node:http2 will not send, such as one with two lines of a field that takes one. */
  private request({ outgoing: { request, path, fields }, upload }: Attempt): ClientHttp2Stream {
    const headers: http2.OutgoingHttpHeaders = {
      ':method': request.method,
      ':authority': this.origin.authority,
      ':scheme': 'https',
      ':path': path,
    };
    for (const name of fields.without('host', 'http2-settings').names) {
      Object.defineProperty(headers, name, {
        value: fields.all(name).map(trimSpace),
        enumerable: true,
        writable: true,
      });
    }
    if (request.takesTrailers) headers.te = 'trailers';
    // RFC 7541 §7.1: users share the connection, and must not be able to guess each other's secrets by compression.
    Object.assign(headers, { [http2.sensitiveHeaders]: ['authorization', 'cookie'] });
    // An upload ends only with its trailers, even empty ones, so that cancelling it cannot make it look whole.
    return this.session.request(headers, { endStream: !upload, waitForTrailers: upload !== undefined });
  }

  private decline(attempt: Attempt, error: unknown, retry: Retry): Flow {
    queueMicrotask(() => {
      this.owner.released(this);
      attempt.failed(error, retry);
    });
    return NO_FLOW;
  }

  private read(frames: FrameReader, bytes: Buffer): void {
    if (this.socket.destroyed) return;
    this.quiet = 0;
    this.unconfirmed = undefined;
    try {
      frames.read(bytes);
    } catch (error) {
      this.violation = messageOf(error);
      this.socket.destroy();
    }
  }

  /** node:http2 reads nothing while a write is open, so it is held up only where uploads, which pause, are not the cause. */
  private write(bytes: Buffer, done: () => void): void {
    const { socket } = this;
    if (socket.writable && socket.writableLength > WIDE_WINDOW) return void socket.write(bytes, () => done());
    if (socket.writable) socket.write(bytes);
    done();
  }

  private onClose(): void {
    this.inner.push(null);
    this.owner.closed(this);
  }
}

/** RFC 9113 §7 */
const ERROR_NAMES = `NO_ERROR PROTOCOL_ERROR INTERNAL_ERROR FLOW_CONTROL_ERROR SETTINGS_TIMEOUT STREAM_CLOSED
FRAME_SIZE_ERROR REFUSED_STREAM CANCEL COMPRESSION_ERROR CONNECT_ERROR ENHANCE_YOUR_CALM INADEQUATE_SECURITY
HTTP_1_1_REQUIRED`.split(/\s/);

function nameOf(code: number): string {
  return ERROR_NAMES[code] ?? `error ${code}`;
}
