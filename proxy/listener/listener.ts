import type { ServerHttp2Session } from 'node:http2';
import { createServer, type Socket } from 'node:net';
import { type SecureContext, TLSSocket } from 'node:tls';
import type { Clock } from '../../cache/contract';
import { Problem } from '../../http/problem';
import { clientAddress } from '../../http/addresses';
import type { Peer } from '../contract';
import type { Engine } from '../engine';
import type { Pipeline } from '../pipeline';
import type { Settings } from '../../config/schema';
import type { ListenAddress } from '../../config/values';
import { ClientSocket } from './client-socket';
import { Connection, type ConnectionHost } from './connection';
import { serveHttp2 } from './http2';
import { listen } from './listen';

/** The proxy's listener: accepts connections, keeps them within the limits, and lets them finish at shutdown. */
export class Listener implements ConnectionHost {
  isDraining = false;
  connectionCount = 0;
  readonly pipeline: Pipeline;
  readonly clock: Clock;
  private readonly server = createServer({ allowHalfOpen: true, noDelay: true, pauseOnConnect: true }, (socket) =>
    this.accept(ClientSocket.replacing(socket)),
  );
  private readonly connections = new Set<Connection>();
  private readonly sessions = new Set<ServerHttp2Session>();
  private readonly perClient = new Map<string, number>();
  private readonly ticker: NodeJS.Timeout;
  private onEmpty: (() => void) | undefined;

  constructor(private readonly engine: Engine) {
    this.pipeline = engine.pipeline;
    this.clock = engine.clock;
    engine.tunnels.reader = (socket, peer, context) =>
      context ? this.decrypt(socket, peer, context) : this.serve(socket, peer).socket.resume();
    const { requestHead, keepAlive, client } = this.settings().timeouts;
    const interval = Math.min(1000, requestHead / 2, keepAlive / 2, client / 2);
    this.ticker = setInterval(
      () => this.connections.forEach((connection) => connection.tick(interval)),
      interval,
    ).unref();
  }

  async listen(): Promise<ListenAddress> {
    const address = await listen(this.server, this.settings().listen, 'listen');
    this.server.on('error', (error) =>
      this.engine.log.warn({ cause: error.message }, 'A connection could not be accepted'),
    );
    this.engine.dialer.ownListeners.set('proxy', address);
    return address;
  }

  settings(): Settings {
    return this.engine.config.settings;
  }

  /** Stops accepting, and gives requests in progress `grace` milliseconds to finish. */
  async close(grace: number): Promise<void> {
    this.isDraining = true;
    this.server.close();
    for (const session of this.sessions) session.close();
    for (const connection of this.connections) if (connection.isIdle) connection.socket.destroySoon();
    const timer = setTimeout(() => this.connections.forEach((connection) => connection.breakOff()), grace);
    if (this.connections.size > 0) await new Promise<void>((resolve) => (this.onEmpty = resolve));
    clearTimeout(timer);
    clearInterval(this.ticker);
  }

  private accept(socket: Socket): void {
    if (socket.remoteAddress === undefined) return void socket.destroy();
    const address = clientAddress(socket.remoteAddress);
    const { limits } = this.settings();
    const count = (change: number): number => {
      const total = (this.perClient.get(address) ?? 0) + change;
      if (total > 0) this.perClient.set(address, total);
      else this.perClient.delete(address);
      this.connectionCount += change;
      return total;
    };
    const isGreedy = count(1) > limits.connectionsPerClient;
    socket.once('close', () => count(-1));
    const context = this.engine.config.listenerContext;
    const onTls = context && ((plain: Socket): void => this.decrypt(plain, { address, isSecure: true }, context));
    const connection = this.serve(socket, { address }, onTls);
    if (isGreedy || this.connectionCount > limits.connections) {
      const limit = isGreedy ? 'limits.connectionsPerClient' : 'limits.connections';
      connection.refuse(
        new Problem('connection_limit_reached', `The proxy is at ${limit}.`, { fields: { 'Retry-After': '1' } }),
      );
    }
  }

  private decrypt(plain: Socket, peer: Peer, secureContext: SecureContext): void {
    // Our HTTP/2 has neither CONNECT nor whole URLs, which clients of the port itself may send.
    const ALPNProtocols = peer.tunnel ? ['h2', 'http/1.1'] : ['http/1.1'];
    const socket = new TLSSocket(plain, { isServer: true, secureContext, ALPNProtocols });
    const timer = setTimeout(() => socket.destroy(), this.settings().timeouts.requestHead);
    const onRefusal = (error: Error): void => {
      const [host, cause] = [peer.tunnel?.origin.authority, (error as { reason?: string }).reason ?? error.message];
      const message = peer.tunnel
        ? 'A client does not trust the CA; see "ngcache ca"'
        : 'A client does not accept tls.cert';
      if (/unknown ca|certificate/i.test(cause)) this.engine.log.warn({ client: peer.address, host, cause }, message);
      socket.destroy();
    };
    const onEnd = (): void => void socket.destroy();
    // Without a tls.Server around it, Node reports a failed handshake under this name.
    socket.on('_tlsError', onRefusal).on('error', onEnd).on('end', onEnd);
    socket.once('close', () => clearTimeout(timer));
    socket.once('secure', () => {
      clearTimeout(timer);
      // A tls.Server would clear this too; HTTP/2 waits until it is.
      Object.assign(socket, { secureConnecting: false });
      if (this.isDraining) return onEnd();
      // Only HTTP/1 can be served half closed. node:http2 would keep the connection until it times out.
      if (socket.alpnProtocol !== 'h2') return void this.serve(socket.off('end', onEnd), peer);
      const session = serveHttp2(this, socket, peer);
      // If clearing `secureConnecting` did not do, the session waits for this. Only a client's socket emits it.
      if (session.connecting) socket.emit('secureConnect');
      socket.once('close', () => peer.pinning?.release());
      this.sessions.add(session.once('close', () => this.sessions.delete(session)));
    });
  }

  private serve(socket: Socket, peer: Peer, onTls?: (socket: Socket) => void): Connection {
    const connection = new Connection(this, socket, peer, onTls);
    this.connections.add(connection);
    socket.once('close', () => {
      peer.pinning?.release();
      this.connections.delete(connection);
      if (this.connections.size === 0) this.onEmpty?.();
    });
    return connection;
  }
}
