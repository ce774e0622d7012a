import type { Socket } from 'node:net';
import type { WireImage } from '../../cache/wire-image';
import type { Decision } from '../../policy/decision';
import type { Fields } from '../../http/fields';
import { chunkStart, CRLF, lastChunk, responseStart } from '../../http/http1/encoder';
import type { Problem } from '../../http/problem';
import { hasContent, type ResponseHead } from '../../policy/caching/response';
import { endsConnection, type IncomingRequest, type Responder, type ResponderListener } from '../contract';
import { breakOff } from '../splice';
import { writeNow, writeSoon } from '../write-now';

/** Up to this size a head and body are copied together; copying more costs more than a vectored write. */
const LARGEST_JOINED = 16 * 1024;
/** TLS encrypts a write whole, so a larger body has to go in pieces to keep memory bounded. */
const LARGEST_ENCRYPTED = 256 * 1024;
/** A response from the origin up to this size waits to be written along with others. */
const LARGEST_DEFERRED = 8 * 1024;
const NO_BYTES = Buffer.alloc(0);

const scratch = Buffer.allocUnsafeSlow(LARGEST_JOINED);

export interface ResponderOwner {
  readonly socket: Socket;
  /** Whether the connection ends after this response. */
  isClosing: boolean;
  readonly isDraining: boolean;
  /** Whether some of the request's content has yet to come. */
  readonly isUploading: boolean;
  /** Counts up as a sign of progress. */
  writes: number;
  /** The socket holds more than it should. */
  congested(): void;
  responded(): void;
}

/** Writes one HTTP/1.1 response straight to a socket. */
export class SocketResponder implements Responder {
  listener: ResponderListener | undefined;
  /** Whether the head has been given, after which no other answer can be. */
  hasBegun = false;
  /** Held back for a moment, so that it can leave in one packet with the first bytes. */
  private unsentHead = '';
  private isChunked = false;
  private hasContinued = false;

  constructor(
    private readonly owner: ResponderOwner,
    readonly request: IncomingRequest,
  ) {}

  get takesImages(): boolean {
    return !this.owner.isClosing;
  }

  image(image: WireImage): void {
    const { socket } = this.owner;
    const { bytes } = image;
    const written = writeNow(socket, bytes);
    if (written < bytes.length && socket.writable) {
      socket.write(written === 0 ? bytes : bytes.subarray(written));
      if (socket.writableLength > 0) image.lend();
    }
    this.sent();
    this.owner.responded();
  }

  prebuilt(head: string, moreHead: string, body: Buffer): boolean {
    if (body.length > LARGEST_ENCRYPTED && 'encrypted' in this.owner.socket) return false;
    this.send(head, moreHead + this.endOfHead, this.request.method === 'HEAD' ? NO_BYTES : body, '');
    this.owner.responded();
    return true;
  }

  interim({ status, statusText, fields }: ResponseHead): void {
    const { socket } = this.owner;
    // Nothing slows an origin that sends these, so they are dropped rather than buffered.
    if (status === 100 ? !this.awaitsContinue : socket.writableLength >= socket.writableHighWaterMark) return;
    this.hasContinued ||= status === 100;
    this.send(responseStart(status, statusText, fields, false), CRLF, NO_BYTES, '');
  }

  head({ status, statusText, fields }: ResponseHead, _: Decision, problem: Problem | undefined): void {
    const { owner } = this;
    // RFC 9110 §10.1.1: a client that was not told to continue may send its content, or its next request.
    if (endsConnection(problem) || owner.isDraining || (owner.isUploading && this.awaitsContinue))
      owner.isClosing = true;
    this.hasBegun = true;
    this.isChunked = this.canChunk && hasContent(this.request.method, status) && !fields.has('content-length');
    this.unsentHead = responseStart(status, statusText, fields, this.isChunked) + this.endOfHead;
    queueMicrotask(() => this.unsentHead && this.send(this.takeHead(), '', NO_BYTES, ''));
  }

  write(bytes: Buffer): boolean {
    const { socket } = this.owner;
    if (!this.isChunked && this.unsentHead && bytes.length <= LARGEST_DEFERRED && socket.writable) {
      const head = this.takeHead();
      const joined = Buffer.allocUnsafe(head.length + bytes.length);
      joined.set(bytes, joined.write(head, 'latin1'));
      writeSoon(socket, joined);
      return this.sent();
    }
    if (!this.isChunked) return this.send(this.takeHead(), '', bytes, '');
    return bytes.length === 0 || this.send(this.takeHead(), chunkStart(bytes.length), bytes, CRLF);
  }

  end(trailers?: Fields): void {
    const ending = this.isChunked ? lastChunk(trailers) : '';
    if (ending || this.unsentHead) this.send(this.takeHead(), ending, NO_BYTES, '');
    this.owner.responded();
  }

  destroy(): void {
    const { socket } = this.owner;
    if (!this.canChunk) return breakOff(socket);
    // The framing shows that the body is cut, so what has been written can still be delivered.
    socket.write(this.takeHead(), 'latin1');
    socket.destroySoon();
  }

  /** An HTTP/1.0 client gets a body without a length unframed, ended by the close. */
  private get canChunk(): boolean {
    return this.request.version !== '1.0';
  }

  private get awaitsContinue(): boolean {
    return !this.hasContinued && this.request.head.received.has('expect');
  }

  private get endOfHead(): string {
    return this.owner.isClosing ? 'Connection: close\r\n\r\n' : '\r\n';
  }

  private takeHead(): string {
    const head = this.unsentHead;
    this.unsentHead = '';
    return head;
  }

  /** One system call for all four parts. */
  private send(first: string, second: string, bytes: Buffer, last: string): boolean {
    const { socket } = this.owner;
    const length = first.length + second.length + bytes.length + last.length;
    if (!socket.writable) return false;
    if (length === bytes.length) {
      socket.write(bytes);
    } else if (length <= LARGEST_JOINED) {
      writeJoined(socket, first, second, bytes, last, length);
    } else {
      socket.cork();
      socket.write(first + second, 'latin1');
      socket.write(bytes);
      if (last) socket.write(last, 'latin1');
      socket.uncork();
    }
    return this.sent();
  }

  /** False if the socket holds more than it should. */
  private sent(): boolean {
    const { socket } = this.owner;
    this.owner.writes++;
    if (socket.writableLength < socket.writableHighWaterMark) return true;
    this.owner.congested();
    return false;
  }
}

function writeJoined(socket: Socket, first: string, second: string, bytes: Buffer, last: string, length: number): void {
  if (first) scratch.write(first, 0, 'latin1');
  if (second) scratch.write(second, first.length, 'latin1');
  scratch.set(bytes, first.length + second.length);
  if (last) scratch.write(last, length - last.length, 'latin1');
  const written = writeNow(socket, scratch, length);
  if (written < length) socket.write(Buffer.from(scratch.subarray(written, length)));
}
