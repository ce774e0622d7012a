import type { Socket } from 'node:net';
import type { WireImage } from '../../cache/wire-image';
import type { Decision } from '../../policy/decision';
import type { Fields } from '../../http/fields';
import { chunkStart, CRLF, lastChunk, responseStart } from '../../http/http1/encoder';
import type { Problem } from '../../http/problem';
import { hasContent, type ResponseHead } from '../../policy/caching/response';
import { endsConnection, type IncomingRequest, type Responder, type ResponderListener } from '../contract';
import { breakOff } from '../splice';
import { writeNow } from '../write-now';
import { ClientSocket, LARGEST_JOINED } from './client-socket';

/** TLS encrypts a write whole, so a larger body has to go in pieces to keep memory bounded. */
const LARGEST_ENCRYPTED = 256 * 1024;
const NO_BYTES = Buffer.alloc(0);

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
    const written = this.writeSoon('', '', bytes, '') ? bytes.length : writeNow(socket, bytes);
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
    if (this.writeSoon(first, second, bytes, last)) return this.sent();
    if (length === bytes.length) {
      socket.write(bytes);
    } else if (length <= LARGEST_JOINED) {
      socket.write(joined(first + second, bytes, last));
    } else {
      socket.cork();
      socket.write(first + second, 'latin1');
      socket.write(bytes);
      if (last) socket.write(last, 'latin1');
      socket.uncork();
    }
    return this.sent();
  }

  private writeSoon(first: string, second: string, bytes: Buffer, last: string): boolean {
    const { socket } = this.owner;
    return socket instanceof ClientSocket && socket.writeSoon(first, second, bytes, last);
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

function joined(before: string, bytes: Buffer, after: string): Buffer {
  const all = Buffer.allocUnsafe(before.length + bytes.length + after.length);
  all.set(bytes, all.write(before, 'latin1'));
  all.write(after, before.length + bytes.length, 'latin1');
  return all;
}
