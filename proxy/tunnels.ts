import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { type CacheRequest, originRequest } from '../cache/contract';
import { Fields } from '../http/fields';
import { CRLF, responseStart } from '../http/http1/encoder';
import { Problem } from '../http/problem';
import { ResponseHead } from '../policy/caching/response';
import { hostAndPort, type Origin, parseOrigin, targetAt } from '../http/target';
import type { AdmittedClient } from './access/access-control';
import type { Peer } from './contract';
import { denial, type Exchange } from './exchange';
import type { Gate } from './gate';
import type { LoadedConfig } from './loaded-config';
import { breakOff, Downstream, splice } from './splice';
import { sniff, type Spoken } from './tls/sniff';
import type { Dialer } from './upstream/dialer/dialer';
import type { Transport } from './upstream/transport';

/** On other ports than the web's, how long a client may stay silent before the server may speak first, in milliseconds. */
const SERVER_FIRST_TIMEOUT = 2000;

interface Opened {
  readonly socket: Socket;
  readonly downstream?: Downstream;
}

/** Serves the HTTP inside a tunnel, after a TLS handshake if there is a context. */
type TunnelReader = (socket: Socket, peer: Peer, context: SecureContext | undefined) => void;

/** Connections that stop being HTTP: CONNECT tunnels and upgrades such as WebSocket. */
export class Tunnels {
  /** Set by the listener. */
  reader: TunnelReader | undefined;
  /** Set for a command with a lock file. */
  gate: Gate | undefined;

  constructor(
    private readonly dialer: Dialer,
    private readonly transport: Transport,
    private readonly config: () => LoadedConfig,
  ) {}

  connect(exchange: Exchange, client: AdmittedClient, origin: Origin): void {
    const { interception } = this.config();
    const refusal = client.reach.tunnelRefusal(origin);
    if (refusal) throw refusal;
    if (this.reader && interception.covers(origin)) return void this.intercept(exchange, client, origin, this.reader);
    this.askGate(exchange, origin);
    this.dial(exchange, client, origin, new Downstream()).then(
      (opened) =>
        exchange.isOpen
          ? this.splice(exchange, takeOver(exchange, established(exchange)), opened)
          : opened.socket.destroy(),
      (error: Error) => exchange.problem(error),
    );
  }

  upgrade(exchange: Exchange, request: CacheRequest, protocol: string): void {
    if (request.ruling.isLocked) this.gate?.unreadable(`An upgrade at ${request.target.origin.url}`, exchange);
    exchange.decide({ result: 'pass', reason: 'method', notStored: 'method' });
    this.transport.upgrade(originRequest(request), protocol, exchange, (head, accepted, socket) => {
      const fields = head.fields.plus('Connection', 'Upgrade').plus('Upgrade', accepted);
      this.splice(exchange, takeOver(exchange, head.withFields(fields)), { socket });
    });
  }

  /** Answers at once and dials nothing, so that a hit needs no connection to the origin. */
  private async intercept(
    exchange: Exchange,
    client: AdmittedClient,
    origin: Origin,
    reader: TunnelReader,
  ): Promise<void> {
    const { interception } = this.config();
    const { peer, head } = exchange.incoming;
    const socket = takeOver(exchange, established(exchange));
    const inside = (scheme: Origin['scheme']): Peer => ({
      address: peer.address,
      tunnel: {
        origin: parseOrigin(`${scheme}://${hostAndPort(origin.host, origin.port)}`),
        authorization: head.received.get('proxy-authorization'),
      },
      admitted: peer.admitted,
    });
    try {
      const { protocol, opening } = await this.firstWords(exchange, client, origin, socket);
      const isBlind =
        protocol === 'other' ||
        protocol === 'silent' ||
        (protocol === 'tls' && (await this.isTestServer(exchange, client, origin)));
      const context =
        protocol === 'tls' && !isBlind ? await (await interception.authority()).contextFor(origin.host) : undefined;
      if (!socket.readable) socket.destroy();
      else if (isBlind) {
        this.askGate(exchange, origin, opening);
        return this.splice(exchange, socket, await (opening ?? this.dial(exchange, client, origin, new Downstream())));
      } else reader(socket, inside(context ? 'https' : 'http'), context);
      exchange.decide({ result: 'local', reason: 'intercepted' });
    } catch (error) {
      exchange.failure = Problem.from(error);
      breakOff(socket);
    }
    exchange.close();
  }

  /**
   * A silent client may be slow, or may wait for the server. So the server is dialled, and whoever speaks first decides.
   * `opening` is that connection, where the tunnel is to be blind.
   */
  private async firstWords(
    exchange: Exchange,
    client: AdmittedClient,
    origin: Origin,
    socket: Socket,
  ): Promise<{ protocol: Spoken; opening?: Promise<Opened> }> {
    const { requestHead, tunnel } = this.config().settings.timeouts;
    const patience = origin.port === 443 || origin.port === 80 ? requestHead : SERVER_FIRST_TIMEOUT;
    let protocol = await sniff(socket, patience);
    if (protocol !== 'silent') return { protocol };
    const opening = this.dial(exchange, client, origin);
    let isLost = false;
    const heard = opening.then(({ socket: server }) => greeting(server)).catch(() => (isLost = true));
    protocol = await sniff(socket, tunnel, heard);
    if (!isLost && socket.readable && (protocol === 'silent' || protocol === 'other')) return { protocol, opening };
    opening.then(({ socket: server }) => server.destroy()).catch(() => {});
    // Without the server, as when offline, the cache may still have what a slow client wants.
    return { protocol: protocol === 'silent' ? await sniff(socket, Math.max(0, requestHead - patience)) : protocol };
  }

  /** Throws if the gate refuses a blind tunnel, and then closes what is `opening` for it. */
  private askGate(exchange: Exchange, origin: Origin, opening?: Promise<Opened>): void {
    if (!this.gate || !this.config().rulebook.route('CONNECT', targetAt(origin, '/*')).ruling.isLocked) return;
    try {
      this.gate.unreadable(`A tunnel to ${hostAndPort(origin.host, origin.port)}`, exchange);
    } catch (error) {
      opening?.then(({ socket }) => socket.destroy()).catch(() => {});
      throw error;
    }
  }

  /** A local server with a certificate of its own making. Only its client can tell whether to trust that. */
  private async isTestServer({ incoming }: Exchange, client: AdmittedClient, { host, port }: Origin): Promise<boolean> {
    const origin = parseOrigin(`https://${hostAndPort(host, port)}`);
    const config = this.config();
    if (!config.isLocal?.(origin) || config.route.parentFor(origin)) return false;
    try {
      const via = `${incoming.version} ${this.transport.viaMark}`;
      (await this.dialer.dial(origin, client.reach, 'request', via)).socket.end();
      return false;
    } catch (error) {
      return Problem.from(error).type === 'tls_certificate_error';
    }
  }

  private async dial(
    { incoming: { head, version } }: Exchange,
    client: AdmittedClient,
    origin: Origin,
    downstream?: Downstream,
  ): Promise<Opened> {
    // Of the rules, a blind tunnel can only be held against those that deny every path of its host.
    const { deny } = this.config().rulebook.route('CONNECT', targetAt(origin, '/*')).ruling;
    if (deny) throw denial(deny.name);
    const via = [...head.fields.all('via'), `${version} ${this.transport.viaMark}`].join(', ');
    return { socket: (await this.dialer.dial(origin, client.reach, 'tunnel', via, downstream)).socket, downstream };
  }

  private splice(exchange: Exchange, client: Socket, { socket: origin, downstream }: Opened): void {
    if (client.destroyed) {
      origin.destroy();
      return void exchange.close();
    }
    const readBefore = origin.bytesRead - origin.readableLength;
    splice(client, origin, this.config().settings.timeouts.tunnel, downstream);
    client.once('close', () => {
      exchange.bytes = origin.bytesRead - readBefore;
      exchange.close();
    });
  }
}

/** Resolves once a server has sent something, which stays unread. Rejects if it closes first. */
function greeting(server: Socket): Promise<void> {
  return new Promise((resolve, reject) => {
    server.once('close', () => reject(new Error('The server closed the connection.')));
    server.once('readable', () => (server.readableLength > 0 ? resolve() : void server.read()));
  });
}

function established(exchange: Exchange): ResponseHead {
  return new ResponseHead(200, 'Connection Established', Fields.none, exchange.startedAt);
}

/** Sends the head that ends HTTP on the client's connection, and returns that connection. */
function takeOver(exchange: Exchange, head: ResponseHead): Socket {
  const socket = exchange.incoming.takeSocket!();
  exchange.decide({ result: 'tunnel', reason: head.status === 101 ? 'upgrade' : 'tunnel' });
  exchange.response = head;
  socket.write(responseStart(head.status, head.statusText, exchange.marked(head).fields, false) + CRLF, 'latin1');
  return socket;
}
