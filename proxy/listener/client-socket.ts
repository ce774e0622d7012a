import { Socket, type SocketConstructorOpts } from 'node:net';
import { Duplex } from 'node:stream';
import { atEndOfTurn, writeNow } from '../write-now';

/** Up to this size, copying a response costs less than writing it by itself. */
export const LARGEST_JOINED = 16 * 1024;

const inbox = Buffer.allocUnsafeSlow(64 * 1024);
const outbox = Buffer.allocUnsafeSlow(32 * LARGEST_JOINED);
let outboxLength = 0;
let waiting: ClientSocket[] = [];

interface WithHandle {
  _handle?: { useUserBuffer?: unknown } | null;
}

/**
 * A client's TCP connection, with a short cut each way for small messages. Otherwise it is an ordinary socket.
 *
 * It reads into a buffer that all share, since a new buffer for each read costs a quarter of a hit. Its small writes
 * leave at the end of the turn, one right after another, since a write that has to wake its reader costs several
 * times one that finds it still busy with the last.
 */
export class ClientSocket extends Socket {
  /** Is offered each read before the stream is. It returns true if it has used it all, and must keep none of it. */
  shortCut: ((bytes: Buffer, length: number) => boolean) | undefined;
  /** Its part of the outbox. */
  private unsentStart = 0;
  private unsentEnd = 0;

  /**
   * Takes the place of a socket that was accepted paused. Node has `onread` only for sockets that a program makes
   * itself, and does not document how to make one for a connection. If this Node has no such way, `accepted` stays.
   */
  static replacing(accepted: Socket): Socket {
    const handle = (accepted as WithHandle)._handle;
    if (typeof handle?.useUserBuffer !== 'function') return accepted.resume();
    const onread = { buffer: inbox, callback: (length: number): boolean => socket.received(length) };
    const socket: ClientSocket = new ClientSocket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts);
    if ((socket as WithHandle)._handle !== handle) return accepted.resume();
    (accepted as WithHandle)._handle = null;
    accepted.destroy();
    return socket;
  }

  /** Copies the four parts, of which the text is Latin-1. If it returns false, the caller has to write them. */
  writeSoon(first: string, second: string, bytes: Buffer, last: string): boolean {
    this.flush();
    const length = first.length + second.length + bytes.length + last.length;
    if (length > LARGEST_JOINED || this.writableLength > 0) return false;
    if (outboxLength + length > outbox.length) ClientSocket.flushAll();
    let end = (this.unsentStart = outboxLength);
    if (first) end += outbox.write(first, end, 'latin1');
    if (second) end += outbox.write(second, end, 'latin1');
    outbox.set(bytes, end);
    if (last) outbox.write(last, end + bytes.length, 'latin1');
    this.unsentEnd = outboxLength += length;
    if (waiting.push(this) === 1) atEndOfTurn(ClientSocket.flushAll);
    return true;
  }

  override write(...parameters: unknown[]): boolean {
    this.flush();
    return super.write(...(parameters as Parameters<Socket['write']>));
  }

  override end(...parameters: unknown[]): this {
    this.flush();
    return super.end(...(parameters as Parameters<Socket['end']>));
  }

  override destroy(...parameters: Parameters<Socket['destroy']>): this {
    this.flush();
    return super.destroy(...parameters);
  }

  /** With `onread`, a paused socket would stop reading at once, and not notice that its client has gone. */
  override pause(): this {
    return Duplex.prototype.pause.call(this) as this;
  }

  /** With `onread`, this and `read` would read on however much waits, so a client that pipelines could fill the memory. */
  override resume(): this {
    return Duplex.prototype.resume.call(this) as this;
  }

  override read(size?: number): unknown {
    return Duplex.prototype.read.call(this, size);
  }

  private static flushAll(this: void): void {
    for (const socket of waiting) socket.flush();
    waiting = [];
    outboxLength = 0;
  }

  private flush(): void {
    const { unsentStart, unsentEnd } = this;
    if (unsentStart === unsentEnd) return;
    this.unsentStart = unsentEnd;
    const rest = unsentStart + writeNow(this, outbox, unsentStart, unsentEnd);
    if (rest < unsentEnd && this.writable) super.write(Buffer.from(outbox.subarray(rest, unsentEnd)));
  }

  /** False stops reading until the stream wants more. */
  private received(length: number): boolean {
    if (this.readableFlowing && this.readableLength === 0 && this.shortCut?.(inbox, length)) return true;
    return this.push(Buffer.from(inbox.subarray(0, length)));
  }
}
