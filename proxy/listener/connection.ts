import type { Socket } from 'node:net';
import { Fields } from '../../http/fields';
import {
  type ParsedRequest,
  RequestDecoder,
  type RequestSection,
  TLS_HANDSHAKE,
} from '../../http/http1/request-decoder';
import { ParseFailure } from '../../http/parse-failure';
import type { Problem } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import { malformed } from '../checks';
import type { IncomingRequest, Peer } from '../contract';
import type { Pipeline } from '../pipeline';
import type { Settings } from '../../config/schema';
import { breakOff } from '../splice';
import { ClientSocket } from './client-socket';
import { ClientUpload } from './client-upload';
import { type ResponderOwner, SocketResponder } from './socket-responder';

/** How long a client that has stopped sending is served without progress before it counts as gone, in milliseconds. */
const HALF_CLOSE_GRACE = 250;
/** How long a connection that is closing waits for a silent client to close its side, in milliseconds. */
const LINGER = 2000;
const NO_BYTES = Buffer.alloc(0);

export interface ConnectionHost {
  readonly pipeline: Pipeline;
  readonly isDraining: boolean;
  clock(): number;
  settings(): Settings;
}

/** What follows from a request's fields. It is worked out once for all the requests that repeat them. */
interface Known {
  readonly section: RequestSection;
  readonly head: RequestHead;
  readonly lacksHost: boolean;
  readonly isUpgrade: boolean;
}

/** One HTTP/1 client connection. It serves its requests one at a time, and so in order. */
export class Connection implements ResponderOwner {
  isClosing = false;
  writes = 0;
  private readonly decoder = new RequestDecoder();
  private known: Known | undefined;
  private responder: SocketResponder | undefined;
  /** Set until its last byte has come, which may be after its answer has gone. */
  private upload: ClientUpload | undefined;
  /** It has become a tunnel. */
  private isTaken = false;
  private isReading = false;
  private isCongested = false;
  private isHeldBack = false;
  /** Milliseconds spent waiting for the next request, for the rest of its head, or for more of its body. */
  private waited = 0;
  private writesAtTick = 0;

  constructor(
    private readonly host: ConnectionHost,
    readonly socket: Socket,
    readonly peer: Peer,
    /** Takes over if the first byte is that of a TLS handshake. */
    private onTls?: (socket: Socket) => void,
  ) {
    socket.on('data', this.onData);
    if (socket instanceof ClientSocket) socket.shortCut = (bytes, length) => this.readLoneRequest(bytes, length);
    socket.on('drain', () => this.onDrain());
    socket.on('end', () => this.onEnd());
    socket.on('close', () => this.onClose());
    socket.on('timeout', () => this.isTaken || this.breakOff());
    socket.on('error', () => {});
  }

  get isIdle(): boolean {
    return !this.isTaken && !this.responder && !this.upload;
  }

  get isUploading(): boolean {
    return this.upload !== undefined;
  }

  get isDraining(): boolean {
    return this.host.isDraining;
  }

  /** Called regularly, in place of a timer per connection and request. Waiting for the origin is not counted. */
  tick(elapsed: number): void {
    const { upload, decoder } = this;
    if (this.isTaken || this.isCongested || (upload ? upload.isFull : this.responder)) return;
    // A client may pause its upload for as long as the answer flows.
    if (upload && this.writes !== this.writesAtTick) this.waited = 0;
    this.writesAtTick = this.writes;
    const { client, requestHead, keepAlive } = this.host.settings().timeouts;
    this.waited += elapsed;
    if (this.waited - elapsed < (upload ? client : decoder.hasBegun ? requestHead : keepAlive)) return;
    if (upload) this.failUpload(malformed('The body stopped arriving for longer than timeouts.client.', 408));
    else if (this.isClosing || !decoder.hasBegun) this.socket.destroy();
    else this.refuse(malformed('The head did not arrive within timeouts.requestHead.', 408));
  }

  /** Answers with an error and closes. */
  refuse(problem: Problem, incoming: IncomingRequest = unparsed(this.peer)): void {
    this.isClosing = true;
    this.host.pipeline.refuse(incoming, (this.responder = new SocketResponder(this, incoming)), problem);
  }

  /** Closes at once, in such a way that a response in progress cannot pass for whole. */
  breakOff(): void {
    if (this.isIdle || this.isTaken) this.socket.destroy();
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
    // Many clients read no answer until they have sent everything, so the rest is read and dropped.
    this.upload?.abandon('the request was answered before its end');
    if (this.isClosing || this.host.isDraining) this.closeGently();
    else if (this.socket.readableEnded) this.socket.end();
    else this.readOn();
  }

  private readonly onData = (chunk: Buffer): void => {
    if (this.onTls && this.handOverTls(this.onTls, chunk)) return;
    this.isReading = true;
    for (let offset = 0; offset < chunk.length;) {
      if (this.upload) offset = this.readUpload(this.upload, chunk, offset);
      else if (this.isClosing && !this.responder) break;
      else if (this.responder || this.isCongested) offset = this.holdBack(chunk, offset);
      else offset = this.readRequest(chunk, offset);
    }
    this.isReading = false;
    if (this.upload?.isFull) this.holdBack(chunk, chunk.length);
  };

  /** Takes the bytes only if they are one request that needs none of them kept, and nothing is before it. */
  private readLoneRequest(bytes: Buffer, length: number): boolean {
    if (!this.isIdle || this.isClosing || this.isCongested || this.onTls) return false;
    const request = this.decoder.readUsual(bytes, 0, length, this.host.settings().limits.headSize);
    if (request?.section.framing !== 0 || this.decoder.offset < length) return false;
    this.waited = 0;
    this.dispatch(request, NO_BYTES, 0);
    return true;
  }

  private handOverTls(onTls: (socket: Socket) => void, first: Buffer): boolean {
    this.onTls = undefined;
    if (first[0] !== TLS_HANDSHAKE || this.isClosing) return false;
    this.holdBack(first, 0);
    onTls(this.take());
    return true;
  }

  /** Like the other steps of `onData`, it returns how far it got. */
  private readRequest(chunk: Buffer, start: number): number {
    const { decoder } = this;
    if (!decoder.hasBegun) this.waited = 0;
    const request = decoder.read(chunk, start, chunk.length, this.host.settings().limits.headSize);
    if (request instanceof ParseFailure) this.refuse(invalid(request));
    else if (request) return this.dispatch(request, chunk, decoder.offset);
    return chunk.length;
  }

  private dispatch({ method, target, section }: ParsedRequest, chunk: Buffer, offset: number): number {
    if (this.known?.section !== section) this.known = know(section, this.host.clock());
    const { head, lacksHost, isUpgrade } = this.known;
    const incoming = { peer: this.peer, method, target, version: section.version, head };
    this.isClosing = !section.keepsAlive;
    if (method === 'CONNECT' || isUpgrade) {
      this.isClosing = true;
      // What follows belongs to the other protocol, and has to be back in the socket before that is taken.
      if (offset < chunk.length) this.holdBack(chunk, offset);
      this.handle({ ...incoming, takeSocket: () => this.take() });
    } else if (lacksHost) {
      this.refuse(malformed('The request has no Host field.'), incoming);
    } else if (section.framing === 0) {
      this.handle(incoming);
      return offset;
    } else {
      const upload = new ClientUpload(section.framing, this.host.settings().limits.headSize, () => this.readOn());
      // What has come is read first, so that no origin hears of a request that is known to be broken.
      const progress = upload.read(chunk, offset);
      if (progress instanceof ParseFailure) {
        this.refuse(invalid(progress), incoming);
      } else {
        if (progress === 'more') this.upload = upload;
        this.waited = 0;
        this.handle({ ...incoming, upload });
        return upload.decoder.offset;
      }
    }
    return chunk.length;
  }

  private handle(incoming: IncomingRequest): void {
    this.host.pipeline.handle(incoming, (this.responder = new SocketResponder(this, incoming)));
  }

  private readUpload(upload: ClientUpload, chunk: Buffer, start: number): number {
    this.waited = 0;
    const progress = upload.read(chunk, start);
    if (progress instanceof ParseFailure) {
      this.failUpload(invalid(progress));
      return chunk.length;
    }
    if (progress === 'done') {
      this.upload = undefined;
      if (this.isClosing && !this.responder) this.closeGently();
      else if (this.isIdle && this.host.isDraining) this.closeGently();
    }
    return upload.decoder.offset;
  }

  /** A request that was answered before its body went wrong gets no second answer, and keeps its first. */
  private failUpload(problem: Problem): void {
    const { responder, upload } = this;
    this.upload = undefined;
    this.isClosing = true;
    responder?.listener?.left();
    upload!.abandon(problem.message);
    if (!responder) this.closeGently();
    else if (responder.hasBegun) this.breakOff();
    else this.refuse(problem, { ...responder.request, upload: undefined });
  }

  /** Gives up the socket, for a tunnel or another protocol. */
  private take(): Socket {
    this.isTaken = true;
    this.responder = this.known = undefined;
    return this.socket.off('data', this.onData).pause().setTimeout(0);
  }

  /** Puts the rest back into the socket, and stops reading from the client until more is wanted. */
  private holdBack(chunk: Buffer, offset: number): number {
    this.isHeldBack = true;
    this.socket.pause();
    if (offset < chunk.length) this.socket.unshift(chunk.subarray(offset));
    return chunk.length;
  }

  private readOn(): void {
    if (!this.isHeldBack || this.isReading || this.isTaken) return;
    if (this.upload ? this.upload.isFull : this.responder || this.isCongested) return;
    this.isHeldBack = false;
    this.socket.resume();
  }

  /** RFC 9112 §9.6: closing at once, with bytes still unread, would reset the connection and could lose the response. */
  private closeGently(): void {
    const { socket } = this;
    this.isClosing = true;
    socket.end().resume();
    socket.setTimeout(this.isCongested || this.upload ? this.host.settings().timeouts.client : LINGER);
    if (this.host.isDraining && !this.upload) socket.destroySoon();
  }

  private onDrain(): void {
    if (!this.isCongested) return;
    this.isCongested = false;
    if (this.isTaken) return;
    this.socket.setTimeout(0);
    this.responder?.listener?.drained();
    this.readOn();
  }

  /** A client that leaves and one that only stops sending look the same, until something is written to them. */
  private onEnd(): void {
    const { socket, upload } = this;
    if (this.isTaken) return;
    if (upload) return this.failUpload(invalid(upload.decoder.close() as ParseFailure));
    if (this.isIdle) return void socket.end();
    const progress = (): number => this.writes + socket.bytesWritten;
    let before = progress();
    const check = setInterval(() => {
      if (this.isTaken) clearInterval(check);
      else if (progress() === before && socket.writableLength === 0) this.breakOff();
      before = progress();
    }, HALF_CLOSE_GRACE);
    socket.once('close', () => clearInterval(check));
  }

  private onClose(): void {
    this.responder?.listener?.left();
    this.upload?.abandon('the client has left');
  }
}

function know(section: RequestSection, now: number): Known {
  const { version, fields, framing } = section;
  const protocol = fields.get('upgrade');
  const isOffered = !!protocol && fields.tokens('connection').includes('upgrade');
  return {
    section,
    head: new RequestHead(fields, now),
    lacksHost: version === '1.1' && !fields.has('host'),
    // RFC 9110 §7.8: an offer may be ignored, and in HTTP/1.0 must be. HTTP/2 in a tunnel would pass the cache by.
    isUpgrade: isOffered && version === '1.1' && framing === 0 && protocol.toLowerCase() !== 'h2c',
  };
}

function unparsed(peer: Peer): IncomingRequest {
  return { peer, method: '-', target: '-', version: '1.1', head: new RequestHead(Fields.none, 0) };
}

function invalid({ reason, status }: ParseFailure): Problem {
  return malformed(`The request is not valid HTTP: ${reason}.`, status);
}
