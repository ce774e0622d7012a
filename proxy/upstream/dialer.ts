import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { isIP, type OnReadOpts, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import tls from 'node:tls';
import type { Reach } from '../../cache/contract';
import { BoundedMap } from '../../collections/bounded-map';
import { codeOf, messageOf, Problem } from '../../http/problem';
import { hostAndPort, type Origin } from '../../http/target';
import { isLocalhostName, parseAddress, zoneOf } from '../../http/addresses';
import type { ListenAddress } from '../../config/values';
import { describeFailure } from './failures';
import { connectToAny, type Network } from './network';
import type { Parent, UpstreamConfig } from './route';

/** The system's resolver gives no lifetimes, so its answers are kept briefly, in milliseconds. */
const DNS_LIFETIME = 10_000;

export interface Link {
  readonly socket: Socket;
  /** The origin's IP address; '' where a parent resolved it. */
  readonly address: string;
  /** Set where the origin agreed to HTTP/2, which only the purpose `multiplex` offers. */
  readonly protocol?: 'h2';
}

/**
 * - `request`: for HTTP requests, with TLS for https. A plain request goes to a parent as it is.
 * - `multiplex`: the same, but an https origin is also offered HTTP/2.
 * - `upgrade`: as `request`, but always end to end.
 * - `tunnel`: the bare connection.
 */
type Purpose = 'request' | 'multiplex' | 'upgrade' | 'tunnel';

/** Makes every outgoing connection. It owns the destination checks, the parent proxy and the connect timeout. */
export class Dialer {
  /** The proxy's own listeners, which nothing may reach through it. */
  readonly ownListeners = new Map<'proxy' | 'admin', ListenAddress>();
  private readonly names = new BoundedMap<string, { addresses: Promise<string[]>; until: number }>(4096);
  private readonly sockets = new Set<Socket>();
  private readonly dialling = new Set<AbortController>();
  private isClosed = false;

  constructor(
    private readonly network: Network,
    private readonly config: () => UpstreamConfig,
  ) {}

  /** Rejects with a Problem. `via` is the Via field for a CONNECT to the parent; `onread` is for a direct plain link. */
  async dial(origin: Origin, reach: Reach, purpose: Purpose, via: string, onread?: OnReadOpts): Promise<Link> {
    const { settings, route } = this.config();
    const name = hostAndPort(origin.host, origin.port);
    if (this.isClosed) throw closing();
    if (settings.cache.offline && !this.config().isLocal?.(origin)) throw offline(name);
    const attempt = new AbortController();
    const timeUp = (): void =>
      attempt.abort(new Problem('connection_timeout', `${name} did not connect within timeouts.connect.`));
    const timer = setTimeout(timeUp, settings.timeouts.connect);
    const parent = route.parentFor(origin);
    const isSecure = origin.scheme === 'https' && purpose !== 'tunnel';
    this.dialling.add(attempt);
    try {
      const link = parent
        ? await this.throughParent(
            parent,
            origin,
            reach,
            purpose === 'upgrade' || purpose === 'tunnel' || origin.scheme === 'https',
            via,
            attempt.signal,
          )
        : await this.connect(
            origin,
            (address) => this.refusal(origin, reach, address),
            attempt.signal,
            isSecure ? undefined : onread,
          );
      if (!isSecure) return link;
      const socket = await this.secure(link.socket, origin, attempt.signal, purpose === 'multiplex');
      return { ...link, socket, protocol: socket.alpnProtocol === 'h2' ? 'h2' : undefined };
    } catch (error) {
      const isDns = error instanceof Problem && error.type === 'dns_timeout';
      throw describeFailure(attempt.signal.aborted && !isDns ? attempt.signal.reason : error, parent?.origin ?? origin);
    } finally {
      clearTimeout(timer);
      this.dialling.delete(attempt);
    }
  }

  /** Ends every outgoing connection, and makes no more. */
  close(): void {
    this.isClosed = true;
    for (const attempt of this.dialling) attempt.abort(closing());
    for (const socket of this.sockets) socket.destroy();
  }

  private refusal(origin: Origin, reach: Reach, address: string): Problem | undefined {
    const local = address || (isLocalhostName(origin.host) ? '127.0.0.1' : isIP(origin.host) ? origin.host : '');
    for (const [role, listener] of this.ownListeners) {
      if (listener.port !== origin.port || !local || !reaches(local, listener.host)) continue;
      return role === 'admin'
        ? new Problem('destination_ip_prohibited', 'The admin port cannot be reached through the proxy.')
        : new Problem('proxy_loop_detected', 'The request is addressed to the proxy itself.');
    }
    return reach.refusal(origin, address);
  }

  /** Dials only addresses that were checked, so that a second DNS answer cannot lead elsewhere. */
  private async connect(
    origin: Origin,
    refusal: (address: string) => Problem | undefined,
    signal: AbortSignal,
    onread?: OnReadOpts,
  ): Promise<Link> {
    const resolved = isIP(origin.host) ? [origin.host] : await this.resolve(origin.host, signal);
    const permitted = resolved.filter((address) => !refusal(address));
    if (permitted.length === 0) throw refusal(resolved[0]!)!;
    const link = await connectToAny(this.network, permitted, origin.port, signal, onread);
    this.sockets.add(link.socket);
    link.socket.once('close', () => this.sockets.delete(link.socket));
    return link;
  }

  private async resolve(host: string, signal: AbortSignal): Promise<string[]> {
    let known = this.names.get(host);
    if (!known || known.until < performance.now()) {
      known = { addresses: this.network.resolve(host), until: performance.now() + DNS_LIFETIME };
      this.names.set(host, known);
    }
    try {
      const addresses = await Promise.race([known.addresses, once(signal, 'abort').then(() => [])]);
      if (addresses.length > 0) return addresses;
      throw new Error('no address');
    } catch (error) {
      this.names.delete(host);
      if (signal.aborted)
        throw new Problem('dns_timeout', `The name ${host} was not resolved within timeouts.connect.`);
      throw new Problem('dns_error', `The name ${host} cannot be resolved (${codeOf(error) ?? messageOf(error)}).`, {
        cause: error,
      });
    }
  }

  private async throughParent(
    parent: Parent,
    origin: Origin,
    reach: Reach,
    needsTunnel: boolean,
    via: string,
    signal: AbortSignal,
  ): Promise<Link> {
    const refusal = this.refusal(origin, reach, '');
    if (refusal) throw refusal;
    const plain = (await this.connect(parent.origin, () => undefined, signal)).socket;
    const socket = parent.origin.scheme === 'https' ? await this.secure(plain, parent.origin, signal) : plain;
    if (!needsTunnel) return { socket, address: '' };

    const authority = hostAndPort(origin.host, origin.port);
    const headers = {
      Host: authority,
      Via: via,
      ...(parent.authorization && { 'Proxy-Authorization': parent.authorization }),
    };
    const asking = request({
      method: 'CONNECT',
      path: authority,
      headers,
      signal,
      createConnection: () => socket,
    }).end();
    const [{ statusCode = 0 }, , early] = (await once(asking, 'connect')) as [IncomingMessage, Socket, Buffer];
    if (statusCode < 200 || statusCode > 299) {
      socket.destroy();
      throw parentRefusal(statusCode, `CONNECT ${authority}`);
    }
    if (early.length > 0) socket.unshift(early);
    return { socket, address: '' };
  }

  private async secure(
    plain: Socket,
    { host, port }: Origin,
    signal: AbortSignal,
    offersH2 = false,
  ): Promise<tls.TLSSocket> {
    const socket = tls.connect({
      socket: plain,
      host,
      servername: isIP(host) ? undefined : host.replace(/\.$/, ''),
      secureContext: this.config().route.secureContext,
      ALPNProtocols: offersH2 ? ['h2', 'http/1.1'] : ['http/1.1'],
      // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot switch it off.
      rejectUnauthorized: true,
    });
    socket.on('error', () => {});
    try {
      await once(socket, 'secureConnect', { signal });
      return socket;
    } catch (error) {
      socket.destroy();
      const name = hostAndPort(host, port);
      if (socket.authorizationError) {
        throw new Problem('tls_certificate_error', `The certificate of ${name} is not trusted: ${messageOf(error)}.`, {
          cause: error,
        });
      }
      const reason = (error as { reason?: string }).reason ?? messageOf(error);
      throw new Problem('tls_protocol_error', `TLS with ${name} failed: ${reason}.`, { cause: error });
    }
  }
}

function closing(): Problem {
  return new Problem('destination_unavailable', 'ngcache is closing.', { status: 503 });
}

export function offline(destination: string): Problem {
  return new Problem('destination_unavailable', `ngcache is offline and makes no connection to ${destination}.`);
}

export function parentRefusal(status: number, what: string): Problem {
  const hint = status === 407 ? ' Check the credentials in upstream.proxy.' : '';
  return new Problem('destination_unavailable', `The parent proxy answered ${status} to ${what}.${hint}`, {
    status: 502,
  });
}

/** Whether a connection to `address` would arrive at a listener that is bound to `bound`. */
function reaches(address: string, bound: string): boolean {
  const wanted = parseAddress(address);
  const isWildcard = parseAddress(bound).range() === 'unspecified';
  if (wanted.range() === 'unspecified') return isWildcard || zoneOf(bound) === 'loopback';
  if (!isWildcard) return wanted.toString() === parseAddress(bound).toString();
  const own = Object.values(networkInterfaces()).flatMap((list) => list ?? []);
  return (
    zoneOf(address) === 'loopback' || own.some((face) => parseAddress(face.address).toString() === wanted.toString())
  );
}
