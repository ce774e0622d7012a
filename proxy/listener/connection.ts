import type { Socket } from 'node:net';
import { Fields } from '../../http/fields';
import type { Problem } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import { malformed } from '../checks';
import type { IncomingRequest, Peer } from '../contract';
import type { Pipeline } from '../pipeline';
import type { Settings } from '../../config/schema';
import { breakOff } from '../splice';
import { type PlainRequest, FastParser } from './fast-parser';
import { type ResponderOwner, SocketResponder } from './socket-responder';

/** How long a client that has stopped sending is served without progress before it counts as gone, in milliseconds. */
const HALF_CLOSE_GRACE = 250;

export interface ConnectionHost {
  readonly pipeline: Pipeline;
  readonly isDraining: boolean;
  clock(): number;
  settings(): Settings;
  /** Gives the connection to Node's parser for good. */
  handOver(connection: Connection): void;
}

/**
 * One client connection. It serves plain requests itself, one at a time and so in order, until the first
 * foreign one; then Node's parser gets it.
 */
export class Connection implements ResponderOwner {
  isClosing = false;
  writes = 0;
  /** `direct` and `parsed` are HTTP, by this class or by Node's parser; `taken` is a tunnel or HTTP/2. */
  mode: 'direct' | 'parsed' | 'taken' = 'direct';
  /** Requests that Node's parser has passed on and that are not answered yet. */
  unanswered = 0;
  private readonly fastParser: FastParser;
  private responder: SocketResponder | undefined;
  private unfinished = '';
  private isReading = false;
  private isCongested = false;
  private isHeldBack = false;
  /** Milliseconds spent waiting for the next request, or for the rest of its head. */
  private waited = 0;

  constructor(
    private readonly host: ConnectionHost,
    readonly socket: Socket,
    readonly peer: Peer,
  ) {
    this.fastParser = new FastParser(host.clock);
    socket.on('data', this.onData);
    socket.on('drain', () => this.onDrain());
    socket.on('end', () => this.onEnd());
    socket.on('close', () => this.responder?.listener?.left());
    socket.on('timeout', () => this.mode === 'direct' && this.breakOff());
    socket.on('error', () => {});
  }

  get isIdle(): boolean {
    return this.mode !== 'taken' && !this.responder && this.unanswered === 0;
  }

  /** Called regularly, in place of a timer per connection and request. */
  tick(elapsed: number): void {
    if (this.mode !== 'direct' || this.responder || this.isCongested) return;
    const { requestHead, keepAlive } = this.host.settings().timeouts;
    const isSilent = this.unfinished === '';
    this.waited += elapsed;
    if (this.waited - elapsed < (isSilent ? keepAlive : requestHead)) return;
    if (isSilent || this.isClosing) this.socket.destroy();
    else this.refuse(headTimeout());
  }

  /** Answers with an error and closes. */
  refuse(problem: Problem): void {
    const incoming = {
      peer: this.peer,
      method: '-',
      target: '-',
      version: '1.1',
      head: new RequestHead(Fields.none, 0),
    };
    this.host.pipeline.refuse(incoming, this.lastResponder(incoming), problem);
  }

  /** A responder for the request that ends HTTP on this connection. */
  lastResponder({ method, version }: Pick<IncomingRequest, 'method' | 'version'>): SocketResponder {
    this.isClosing = true;
    return (this.responder = new SocketResponder(this, method, version !== '1.0'));
  }

  /** Gives up the socket, for a tunnel or another protocol. */
  take(): Socket {
    this.mode = 'taken';
    this.responder = undefined;
    return this.socket.off('data', this.onData).setTimeout(0);
  }

  /** Closes at once, in such a way that a response in progress cannot pass for whole. */
  breakOff(): void {
    if (this.isIdle || this.mode === 'taken') this.socket.destroy();
    else breakOff(this.socket);
  }

  congested(): void {
    if (this.isCongested) return;
    this.isCongested = true;
    this.socket.setTimeout(this.host.settings().timeouts.client);
  }

  responded(): void {
    this.responder = undefined;
    this.waited = 0;
    if (this.isClosing || this.host.isDraining) this.closeGently();
    else if (this.socket.readableEnded) this.socket.end();
    else if (!this.isReading) this.readOn();
  }

  private readonly onData = (chunk: Buffer): void => {
    if (this.isClosing && !this.responder) return;
    if (this.responder || this.isCongested) return this.holdBack(chunk);
    const text = this.unfinished + chunk.toString('latin1');
    const { headSize } = this.host.settings().limits;
    if (this.unfinished === '') this.waited = 0;
    this.unfinished = '';
    this.isReading = true;
    for (let start = 0; start < text.length && (this.responder || !this.isClosing);) {
      const request = this.responder || this.isCongested ? 'later' : this.fastParser.parse(text, start, headSize);
      if (typeof request === 'string') {
        this.putAside(request, text.slice(start));
        break;
      }
      start += request.length;
      this.dispatch(request);
    }
    this.isReading = false;
  };

  private dispatch({ method, target, head, wantsClose }: PlainRequest): void {
    this.isClosing = wantsClose;
    this.responder = new SocketResponder(this, method);
    this.host.pipeline.handle({ peer: this.peer, method, target, version: '1.1', head }, this.responder);
  }

  private putAside(why: 'later' | 'unfinished' | 'foreign', rest: string): void {
    if (why === 'unfinished') return void (this.unfinished = rest);
    this.holdBack(Buffer.from(rest, 'latin1'));
    if (why === 'later') return;
    this.mode = 'parsed';
    this.isHeldBack = false;
    this.socket.off('data', this.onData);
    this.host.handOver(this);
    this.socket.resume();
  }

  /** Puts bytes back into the socket, which also stops reading from the client until they are wanted. */
  private holdBack(bytes: Buffer): void {
    this.isHeldBack = true;
    this.socket.pause().unshift(bytes);
  }

  private readOn(): void {
    if (!this.isHeldBack || this.responder || this.isCongested) return;
    this.isHeldBack = false;
    this.socket.resume();
  }

  /** Closing at once, with bytes still unread, would reset the connection and could lose the response. */
  private closeGently(): void {
    this.isClosing = true;
    this.socket.end().resume();
    this.socket.setTimeout(this.isCongested ? this.host.settings().timeouts.client : 2000, () => this.socket.destroy());
    if (this.host.isDraining) this.socket.destroySoon();
  }

  private onDrain(): void {
    if (!this.isCongested) return;
    this.isCongested = false;
    if (this.mode === 'taken') return;
    this.socket.setTimeout(0);
    this.responder?.listener?.drained();
    this.readOn();
  }

  /** A client that leaves and one that only stops sending look the same, until something is written to them. */
  private onEnd(): void {
    const { socket } = this;
    if (this.mode === 'taken') return;
    if (this.isIdle) return void socket.end();
    const progress = (): number => this.writes + socket.bytesWritten;
    let before = progress();
    const check = setInterval(() => {
      if (this.mode === 'taken') clearInterval(check);
      else if (progress() === before && socket.writableLength === 0) this.breakOff();
      before = progress();
    }, HALF_CLOSE_GRACE);
    socket.once('close', () => clearInterval(check));
  }
}

export function headTimeout(): Problem {
  return malformed('The head did not arrive within timeouts.requestHead.', 408);
}
