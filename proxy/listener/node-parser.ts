import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { Fields } from '../../http/fields';
import { codeOf, type Problem } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import { malformed } from '../checks';
import type { IncomingRequest } from '../contract';
import { type Connection, type ConnectionHost, headTimeout } from './connection';
import { NodeResponder } from './node-responder';

/** Node reads on for as long as nothing is written, so waiting requests need a bound of their own. */
const MOST_PIPELINED = 1000;

interface Parsed {
  readonly connection: Connection;
  readonly open: Map<ServerResponse, NodeResponder>;
  last?: ServerResponse;
  /** What has to wait until the earlier requests of the connection are answered. */
  whenAnswered?: () => void;
  /** What went wrong with the body of the last request while it waited for its turn. */
  brokenBody?: Problem;
}

/** Everything that the fast parser leaves alone: Node's HTTP/1 parser, feeding the same pipeline. */
export class NodeParser {
  private readonly server: Server;
  private readonly sockets = new WeakMap<Duplex, Parsed>();

  constructor(private readonly host: ConnectionHost) {
    const { limits, timeouts } = host.settings();
    const server = createServer({
      maxHeaderSize: limits.headSize,
      insecureHTTPParser: false,
      requireHostHeader: false,
      requestTimeout: 0,
      headersTimeout: timeouts.requestHead,
      keepAliveTimeout: timeouts.keepAlive,
      connectionsCheckingInterval: Math.min(1000, timeouts.requestHead),
    });
    this.server = Object.assign(server, { maxHeadersCount: 0, httpAllowHalfOpen: true, timeout: timeouts.client });
    const onRequest = (request: IncomingMessage, response: ServerResponse): void => this.onRequest(request, response);
    // The origin answers expectations, not the proxy.
    for (const event of ['request', 'checkContinue', 'checkExpectation']) server.on(event, onRequest);
    for (const event of ['connect', 'upgrade']) {
      server.on(event, (request: IncomingMessage, socket: Socket, early: Buffer) =>
        this.onSwitch(request, socket, early),
      );
    }
    server.on('clientError', (error, socket) => this.onError(error, socket));
    server.on('timeout', (socket: Socket) => this.onSilence(socket));
    // The server never listens, but only this event starts its check for slow heads.
    server.emit('listening');
  }

  adopt(connection: Connection): void {
    const parsed: Parsed = { connection, open: new Map() };
    this.sockets.set(connection.socket, parsed);
    connection.socket.on('close', () => parsed.open.forEach((responder) => responder.listener?.left()));
    this.server.emit('connection', connection.socket);
  }

  close(): void {
    this.server.close();
  }

  private onRequest(request: IncomingMessage, response: ServerResponse): void {
    const parsed = this.sockets.get(request.socket)!;
    const { connection, open } = parsed;
    if (open.size >= MOST_PIPELINED) return connection.breakOff();
    const responder = new NodeResponder(request, response, () => this.host.isDraining);
    const incoming = this.incomingOf(request, connection);
    // RFC 9112 §9.3.2: only safe requests may be processed side by side. One at a time also bounds the work.
    const earlier = open.size > 0 ? parsed.last : undefined;
    parsed.last = response;
    open.set(response, responder);
    connection.unanswered++;
    response.once('finish', () => {
      open.delete(response);
      if (--connection.unanswered > 0) return;
      if (parsed.whenAnswered) parsed.whenAnswered();
      else if (this.host.isDraining) connection.socket.destroySoon();
    });
    const handle = (): void => {
      const problem = (request.complete ? undefined : parsed.brokenBody) ?? headProblem(request);
      if (problem) this.host.pipeline.refuse(incoming, responder, problem);
      else this.host.pipeline.handle(incoming, responder);
    };
    if (earlier) earlier.once('finish', () => setImmediate(() => connection.socket.writable && handle()));
    else handle();
  }

  private onSwitch(request: IncomingMessage, socket: Socket, early: Buffer): void {
    const { connection } = this.sockets.get(socket)!;
    if (early.length > 0) socket.unshift(early);
    this.afterEarlierRequests(socket, () => {
      const incoming = this.incomingOf(request, connection);
      // Node leaves the content of such a request unparsed, so it is parsed again as an ordinary one.
      if (request.method !== 'CONNECT' && (incoming.upload || /^h2c$/i.test(request.headers.upgrade!))) {
        return this.declineUpgrade(incoming, connection);
      }
      const switching = { ...incoming, upload: undefined, takeSocket: () => connection.take() };
      this.host.pipeline.handle(switching, connection.lastResponder(incoming));
    });
  }

  /** RFC 9110 §7.8: an offer to upgrade may be ignored. */
  private declineUpgrade({ method, target, version, head }: IncomingRequest, connection: Connection): void {
    const text = `${method} ${target} HTTP/${version}\r\n${head.received.without('upgrade').toString()}\r\n`;
    connection.socket.pause().unshift(Buffer.from(text, 'latin1'));
    this.server.emit('connection', connection.socket);
    connection.socket.resume();
  }

  private onError(error: Error, socket: Duplex): void {
    const parsed = this.sockets.get(socket)!;
    const problem = parseProblem(error);
    const broken = [...parsed.open].find(([response]) => !response.req.complete);
    if (parsed.connection.isClosing || parsed.whenAnswered) return;
    // A request that was answered before its body went wrong gets no second answer, and keeps its first.
    const isAnswered = parsed.last?.writableEnded && !parsed.last.req.complete;
    if (problem && isAnswered) return this.afterEarlierRequests(socket, () => parsed.connection.socket.destroySoon());
    if (!problem || !socket.writable || broken?.[0].headersSent) return parsed.connection.breakOff();
    if (!broken) return this.afterEarlierRequests(socket, () => socket.writable && parsed.connection.refuse(problem));
    if (parsed.open.size > 1) {
      broken[0].shouldKeepAlive = false;
      return void (parsed.brokenBody ??= problem);
    }
    broken[1].listener?.left();
    parsed.connection.refuse(problem);
  }

  /** Waiting for the origin is no fault of the client; not sending its body or not reading the answer is. */
  private onSilence(socket: Socket): void {
    const { connection, open } = this.sockets.get(socket)!;
    const uploading = [...open.keys()].some(({ req }) => !req.complete && !req.isPaused());
    if (connection.isIdle || socket.writableLength > 0) return connection.breakOff();
    if (uploading) this.onError(Object.assign(new Error(), { code: 'BODY_TIMEOUT' }), socket);
  }

  private afterEarlierRequests(socket: Duplex, action: () => unknown): void {
    const parsed = this.sockets.get(socket)!;
    if (parsed.open.size === 0) return void action();
    parsed.whenAnswered = () => {
      parsed.whenAnswered = undefined;
      setImmediate(action);
    };
  }

  private incomingOf(request: IncomingMessage, { peer }: Connection): IncomingRequest {
    const head = new RequestHead(new Fields(request.rawHeaders), this.host.clock());
    const hasContent = head.received.has('transfer-encoding') || Number(head.received.get('content-length')) > 0;
    const upload = hasContent ? { stream: request, trailers: () => new Fields(request.rawTrailers) } : undefined;
    return { peer, method: request.method!, target: request.url!, version: request.httpVersion, head, upload };
  }
}

function headProblem({ httpVersion, httpVersionMajor, headers }: IncomingMessage): Problem | undefined {
  if (httpVersionMajor !== 1) return malformed('Only HTTP/1.0 and 1.1 are spoken here.', 505);
  return httpVersion === '1.1' && headers.host === undefined ? malformed('The request has no Host field.') : undefined;
}

/** Undefined if the connection itself failed, and there is nobody to tell. */
function parseProblem(error: Error): Problem | undefined {
  const code = codeOf(error) ?? '';
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') return headTimeout();
  if (code === 'BODY_TIMEOUT') return malformed('The body stopped arriving for longer than timeouts.client.', 408);
  if (code === 'HPE_HEADER_OVERFLOW') return malformed('The head is larger than limits.headSize.', 431);
  if (!code.startsWith('HPE_')) return undefined;
  return malformed(`The request is not valid HTTP: ${(error as { reason?: string }).reason ?? code}.`);
}
