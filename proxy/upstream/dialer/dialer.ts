import { isIP, type OnReadOpts, type Socket } from 'node:net';
import { networkInterfaces } from 'node:os';
import type { Reach } from '../../../cache/contract';
import { Problem } from '../../../http/problem';
import { hostAndPort, type Origin } from '../../../http/target';
import { isLocalhostName, parseAddress, zoneOf } from '../../../http/addresses';
import type { ListenAddress } from '../../../config/values';
import { abortable } from './abortable';
import { DnsCache } from './dns-cache';
import { askForTunnel } from './http-parent';
import type { Requester } from './intermediates';
import { askSocks, SocksRefusal } from './socks-parent';
import type * as Tls from './tls-client';
import { describeFailure } from '../failures';
import { type Candidates, connectToAny, type Network, soon } from './network';
import type { Parent, Route, UpstreamConfig } from './route';

export interface Link {
  readonly socket: Socket;
  /** The origin's IP address; '' where a parent resolved it. */
  readonly address: string;
  /** Set where the origin agreed to HTTP/2, which only the purpose `multiplex` offers. */
  readonly protocol?: 'h2';
}

/**
 * - `request`: for HTTP requests, with TLS for https. A plain request goes to an HTTP parent as it is.
 * - `multiplex`: the same, but an https origin is also offered HTTP/2.
 * - `upgrade`: as `request`, but always end to end.
 * - `tunnel`: the bare connection.
 */
type Purpose = 'request' | 'multiplex' | 'upgrade' | 'tunnel';

/** One call of `dial`, with the route as it was then. */
interface Attempt {
  readonly origin: Origin;
  readonly reach: Reach;
  readonly via: string;
  readonly route: Route;
  readonly signal: AbortSignal;
}

/** Makes every outgoing connection. It owns the destination checks, the parent proxy and the connect timeout. */
export class Dialer {
  /** The proxy's own listeners, which nothing may reach through it. */
  readonly ownListeners = new Map<'proxy' | 'admin', ListenAddress>();
  private readonly names: DnsCache;
  private readonly tlsClients = new WeakMap<Route, Tls.TlsClient>();
  private readonly sockets = new Set<Socket>();
  private readonly dialling = new Set<AbortController>();
  private isClosed = false;

  constructor(
    private readonly network: Network,
    private readonly config: () => UpstreamConfig,
  ) {
    this.names = new DnsCache(network);
  }

  /** Rejects with a Problem. `via` is the Via field for a CONNECT to the parent; `onread` is for a direct plain link. */
  async dial(
    origin: Origin,
    reach: Reach,
    purpose: Purpose,
    via: string,
    onread?: OnReadOpts,
    route: Route = this.config().route,
  ): Promise<Link> {
    const { settings } = this.config();
    const name = hostAndPort(origin.host, origin.port);
    if (this.isClosed) throw closing();
    if (settings.cache.offline && !this.config().isLocal?.(origin)) throw offline(name);
    const attempt = new AbortController();
    const timeUp = (): void =>
      attempt.abort(new Problem('connection_timeout', `${name} did not connect within timeouts.connect.`));
    const timer = setTimeout(timeUp, settings.timeouts.connect);
    const parent = route.parentFor(origin);
    const { signal } = attempt;
    const isSecure = origin.scheme === 'https' && purpose !== 'tunnel';
    const needsTunnel = isSecure || purpose === 'upgrade' || purpose === 'tunnel';
    const open = async (): Promise<Link> => {
      if (parent) return this.throughParent(parent, { origin, reach, via, route, signal }, needsTunnel);
      const candidates = await this.permitted(origin, reach, signal);
      return this.connect(candidates, origin.port, signal, isSecure ? undefined : onread);
    };
    this.dialling.add(attempt);
    try {
      if (!isSecure) return await open();
      let address = '';
      const socket = await this.tlsClient(route).connect({
        origin,
        open: () => open().then((link) => ((address = link.address), link.socket)),
        offersH2: purpose === 'multiplex',
        requester: this.requester(reach, via),
        signal,
      });
      return { socket, address, protocol: socket.alpnProtocol === 'h2' ? 'h2' : undefined };
    } catch (error) {
      const isDns = error instanceof Problem && error.type === 'dns_timeout' && !this.isClosed;
      throw describeFailure(attempt.signal.aborted && !isDns ? attempt.signal.reason : error, parent?.origin ?? origin);
    } finally {
      clearTimeout(timer);
      this.dialling.delete(attempt);
    }
  }

  /** For the client of a service, such as Redis, that makes its own connections. Rejects with a Problem. */
  async resolve(host: string): Promise<readonly string[]> {
    if (this.isClosed) throw closing();
    return (await this.names.resolve(host, AbortSignal.timeout(this.config().settings.timeouts.connect))).addresses;
  }

  /** Ends every outgoing connection, and makes no more. */
  close(): void {
    this.isClosed = true;
    for (const attempt of this.dialling) attempt.abort(closing());
    for (const socket of this.sockets) socket.destroy();
    this.names.close();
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

  /** Only addresses that were checked are dialled, so that a second DNS answer cannot lead elsewhere. */
  private async permitted(origin: Origin, reach: Reach, signal: AbortSignal): Promise<Candidates> {
    const checked = (list: readonly string[]): string[] => list.filter((one) => !this.refusal(origin, reach, one));
    const resolved = await this.names.resolve(origin.host, signal);
    const [addresses, later] = [checked(resolved.addresses), resolved.later?.then(checked)];
    if (addresses.length > 0) return { addresses, later };
    const others = await abortable(soon(later), signal);
    if (others.length === 0) throw this.refusal(origin, reach, resolved.addresses[0]!)!;
    return { addresses: others };
  }

  private async connect(candidates: Candidates, port: number, signal: AbortSignal, onread?: OnReadOpts): Promise<Link> {
    const link = await connectToAny(this.network, candidates, port, signal, onread);
    this.sockets.add(link.socket);
    link.socket.once('close', () => this.sockets.delete(link.socket));
    return link;
  }

  private async throughParent(parent: Parent, attempt: Attempt, needsTunnel: boolean): Promise<Link> {
    const { origin, reach, via, route, signal } = attempt;
    const open = async (): Promise<Socket> =>
      (await this.connect(await this.names.resolve(parent.origin.host, signal), parent.origin.port, signal)).socket;
    const { socks } = parent;
    const viaSocks = async (host: string): Promise<Socket> => {
      const socket = await open();
      await askSocks(socket, socks?.login, host, origin.port, signal);
      return socket;
    };
    if (socks && !socks.resolvesNames) return inTurn(await this.permitted(origin, reach, signal), viaSocks);
    const refusal = this.refusal(origin, reach, '');
    if (refusal) throw refusal;
    if (socks) return { socket: await viaSocks(origin.host), address: '' };

    const handshake = { origin: parent.origin, open, offersH2: false, requester: undefined, signal };
    const socket = await (parent.origin.scheme === 'https' ? this.tlsClient(route).connect(handshake) : open());
    if (needsTunnel) await askForTunnel(socket, parent, hostAndPort(origin.host, origin.port), via, signal);
    return { socket, address: '' };
  }

  private tlsClient(route: Route): Tls.TlsClient {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- Loaded at first use, for a quick start.
    const { TlsClient } = require('./tls-client') as typeof Tls;
    let client = this.tlsClients.get(route);
    if (!client) this.tlsClients.set(route, (client = new TlsClient(route.roots)));
    return client;
  }

  /** The URL of a missing certificate comes from the origin, so it reaches no more than the client itself could. */
  private requester(reach: Reach, via: string): Requester {
    return {
      id: reach.id,
      dial: async (origin) => {
        const refusal = reach.refusal(origin);
        if (refusal) throw refusal;
        const parent = this.config().route.httpParentFor(origin);
        return { socket: (await this.dial(origin, reach, 'request', via)).socket, parent, via };
      },
    };
  }
}

/** Offers a SOCKS parent one address after another, since it may lack a family that this machine has. */
async function inTurn({ addresses, later }: Candidates, open: (address: string) => Promise<Socket>): Promise<Link> {
  const [address, ...rest] = addresses;
  try {
    return { socket: await open(address!), address: address! };
  } catch (error) {
    const others = !(error instanceof SocksRefusal) ? [] : rest.length > 0 ? rest : await soon(later);
    if (others.length === 0) throw error;
    return inTurn({ addresses: others, later: rest.length > 0 ? later : undefined }, open);
  }
}

function closing(): Problem {
  return new Problem('destination_unavailable', 'ngcache is closing.', { status: 503 });
}

export function offline(destination: string): Problem {
  return new Problem('destination_unavailable', `ngcache is offline and makes no connection to ${destination}.`);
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
