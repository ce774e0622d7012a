import type { Pin } from '../../cache/contract';
import { BoundedMap } from '../../collections/bounded-map';
import type { Settings } from '../../config/schema';
import { Problem } from '../../http/problem';
import { isIdempotent } from '../../policy/caching/request';
import type { MultiplexOwner, OriginConnection } from './connection';
import type { Dialer } from './dialer/dialer';
import { Http1Connection, SharedRead } from './http1';
import type { UpstreamConfig } from './dialer/route';
import type * as Http2 from './http2';
import type { Outgoing } from './wire';

/** RFC 9113 §6.5.2 advises origins to allow at least this many streams. */
const USUAL_STREAM_LIMIT = 100;
/** How long requests wait for another's handshake with an origin that may not speak HTTP/2, in milliseconds. */
const HANDSHAKE_WAIT = 1000;
/** How long HTTP/2 is not offered to an origin that agreed to it and then would not have it. */
const AVOID_TIME = 3_600_000;

/** What has been learnt of an origin. It outlasts the connections. */
interface Support {
  /** What the last handshake that offered HTTP/2 came to. */
  hasHttp2?: boolean;
  avoidsHttp2Until: number;
}

export interface PooledRequest {
  readonly outgoing: Outgoing;
  readonly isOver: boolean;
  /** After a dead connection it does not want a pooled one: the next may be as dead as the last. */
  readonly wantsNew: boolean;
  readonly needsHttp1: boolean;
  use(connection: OriginConnection): void;
  fail(error: unknown): void;
}

/** Connections to origins, kept apart by what their clients may reach. */
export class Pool {
  private readonly origins = new Map<string, OriginPool>();
  private readonly support = new BoundedMap<string, Support>(4096);
  private ticker: NodeJS.Timeout | undefined;

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
  ) {}

  acquire(pooled: PooledRequest): void {
    const { request, parent } = pooled.outgoing;
    const { target, client, pin } = request;
    const key = (pin?.id ?? client.reach.id) + target.origin.url + (parent?.origin.url ?? '');
    let pool = this.origins.get(key);
    if (!pool)
      this.origins.set(key, (pool = new OriginPool(this.dialer, this.config, pin, this.supportOf(target.origin.url))));
    pool.acquire(pooled);
    if (!this.ticker) this.tickLater();
  }

  private supportOf(url: string): Support {
    const support = this.support.get(url) ?? { avoidsHttp2Until: 0 };
    this.support.set(url, support);
    return support;
  }

  private tickLater(): void {
    const interval = Math.min(500, this.config().settings.timeouts.origin / 4);
    this.ticker = setTimeout(() => {
      for (const [key, pool] of this.origins) {
        pool.tick(interval);
        if (pool.isEmpty) this.origins.delete(key);
      }
      this.ticker = undefined;
      if (this.origins.size > 0) this.tickLater();
    }, interval).unref();
  }
}

class OriginPool implements MultiplexOwner {
  streamLimit = USUAL_STREAM_LIMIT;
  private readonly all = new Set<OriginConnection>();
  private multiplexed: OriginConnection[] = [];
  /** The requests that wait for the latest handshake, in the hope of sharing its connection. */
  private sharing: PooledRequest[] | undefined;
  /** The HTTP/1.1 connections that have room, the last used at the end. */
  private readonly ready: OriginConnection[] = [];
  /** By priority, then by arrival. */
  private readonly waiting: { pooled: PooledRequest; timer: NodeJS.Timeout }[] = [];
  private busy = 0;

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
    private readonly pin: Pin | undefined,
    private readonly support: Support,
  ) {}

  get isEmpty(): boolean {
    return this.busy === 0 && this.all.size === 0 && this.waiting.length === 0;
  }

  acquire(pooled: PooledRequest): void {
    const { limits, timeouts } = this.config().settings;
    const { waiting } = this;
    if (this.busy < limits.originConnections && waiting.length === 0) return this.admit(pooled);

    const { target, priority } = pooled.outgoing.request;
    const giveUp = (): void => {
      waiting.splice(waiting.indexOf(place), 1);
      pooled.fail(new Problem('connection_limit_reached', `${target.origin.url} is at limits.originConnections.`));
    };
    const place = { pooled, timer: setTimeout(giveUp, timeouts.origin).unref() };
    waiting.splice(waiting.findLastIndex((other) => other.pooled.outgoing.request.priority >= priority) + 1, 0, place);
  }

  released(connection?: OriginConnection): void {
    this.busy--;
    if (connection && !connection.isMultiplexed && connection.hasRoom) this.ready.push(connection);
    // Later, so that the request that has just ended hears of that first.
    if (this.waiting.length > 0) queueMicrotask(() => this.serveWaiting());
  }

  closed(connection: OriginConnection): void {
    this.all.delete(connection);
    if (connection.isMultiplexed) this.multiplexed = this.multiplexed.filter((other) => other !== connection);
    if (this.ready.includes(connection)) this.ready.splice(this.ready.indexOf(connection), 1);
  }

  avoidHttp2(): void {
    this.support.avoidsHttp2Until = performance.now() + AVOID_TIME;
  }

  tick(elapsed: number): void {
    if (this.pin?.isReleased) for (const connection of this.ready) connection.close();
    for (const connection of this.all) connection.tick(elapsed);
  }

  private serveWaiting(): void {
    while (this.waiting.length > 0 && this.busy < this.config().settings.limits.originConnections) {
      const { pooled, timer } = this.waiting.shift()!;
      clearTimeout(timer);
      if (!pooled.isOver) this.admit(pooled);
    }
  }

  private admit(pooled: PooledRequest): void {
    this.busy++;
    this.serve(pooled);
  }

  private serve(pooled: PooledRequest, mayWait: boolean = true): void {
    if (pooled.isOver) return this.released();
    const { ready } = this;
    const offersHttp2 = this.offersHttp2(pooled);
    if (offersHttp2) {
      const shared = this.multiplexed.find((connection) => connection.hasRoom && suits(connection, pooled));
      if (shared) return pooled.use(shared);
      if (this.support.hasHttp2 !== false) return mayWait ? this.shareHandshake(pooled) : this.dial(pooled, true);
    }
    while (ready.length > 0 && !ready.at(-1)!.hasRoom) ready.pop();
    if (ready.length > 0 && suits(ready.at(-1)!, pooled)) return pooled.use(ready.pop()!);
    this.dial(pooled, offersHttp2);
  }

  /** A login that holds for a connection works only in HTTP/1.1. */
  private offersHttp2({ outgoing, needsHttp1 }: PooledRequest): boolean {
    const { origin } = outgoing.request.target;
    if (origin.scheme !== 'https' || this.pin || needsHttp1) return false;
    return this.support.avoidsHttp2Until < performance.now() && !this.config().route.http1.match(origin);
  }

  private shareHandshake(pooled: PooledRequest): void {
    if (this.sharing && this.sharing.length + 1 < this.streamLimit) return void this.sharing.push(pooled);
    const others: PooledRequest[] = (this.sharing = []);
    const disperse = (next: (other: PooledRequest) => void): void => {
      clearTimeout(timer);
      if (this.sharing === others) this.sharing = undefined;
      others.splice(0).forEach(next);
    };
    const goAlone = (): void => disperse((other) => this.serve(other, false));
    const timer = this.support.hasHttp2 ? undefined : setTimeout(goAlone, HANDSHAKE_WAIT).unref();
    this.open(pooled.outgoing, true).then(
      (connection) => {
        this.hand(connection, pooled);
        disperse((other) => this.serve(other));
      },
      (error) => {
        disperse((other) => this.refuse(other, error));
        this.refuse(pooled, error);
      },
    );
  }

  private dial(pooled: PooledRequest, offersHttp2: boolean): void {
    this.open(pooled.outgoing, offersHttp2).then(
      (connection) => this.hand(connection, pooled),
      (error) => this.refuse(pooled, error),
    );
  }

  private hand(connection: OriginConnection, pooled: PooledRequest): void {
    if (pooled.isOver) this.released(connection);
    else pooled.use(connection);
  }

  private refuse(pooled: PooledRequest, error: unknown): void {
    this.released();
    pooled.fail(error);
  }

  private async open({ request, via, route }: Outgoing, offersHttp2: boolean): Promise<OriginConnection> {
    const { origin } = request.target;
    const settings = (): Settings => this.config().settings;
    const reads = origin.scheme === 'http' ? new SharedRead() : undefined;
    const link = await this.dialer.dial(
      origin,
      request.client.reach,
      offersHttp2 ? 'multiplex' : 'request',
      via,
      reads,
      route,
    );
    if (offersHttp2) this.support.hasHttp2 = link.protocol === 'h2';
    if (link.protocol === 'h2') {
      // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded when an origin first agrees to it
      const { Http2Connection } = require('./http2') as typeof Http2;
      const connection = new Http2Connection(link, origin, this, settings);
      this.multiplexed.push(connection);
      this.all.add(connection);
      return connection;
    }
    const connection = new Http1Connection(link, this, settings, this.pin !== undefined);
    if (reads) reads.connection = connection;
    this.all.add(connection);
    return connection;
  }
}

function suits({ isRecent, isMultiplexed }: OriginConnection, { wantsNew, outgoing }: PooledRequest): boolean {
  // The requests that a dead HTTP/2 connection leaves behind share its successor.
  if (wantsNew) return isMultiplexed && isRecent;
  return isRecent || isIdempotent(outgoing.request.method);
}
