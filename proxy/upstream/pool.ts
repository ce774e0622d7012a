import type { Pin } from '../../cache/contract';
import { Problem } from '../../http/problem';
import { isIdempotent } from '../../policy/caching/request';
import type { ConnectionOwner, OriginConnection } from './connection';
import type { Dialer } from './dialer/dialer';
import { Http1Connection, SharedRead } from './http1';
import type { UpstreamConfig } from './dialer/route';
import type { Outgoing } from './wire';

export interface PooledRequest {
  readonly outgoing: Outgoing;
  readonly isOver: boolean;
  /** After a dead connection it does not want a pooled one: the next may be as dead as the last. */
  readonly wantsNew: boolean;
  use(connection: OriginConnection): void;
  fail(error: unknown): void;
}

/** Connections to origins, kept apart by what their clients may reach. */
export class Pool {
  private readonly origins = new Map<string, OriginPool>();
  private ticker: NodeJS.Timeout | undefined;

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
  ) {}

  acquire(pooled: PooledRequest): void {
    const { target, client, pin } = pooled.outgoing.request;
    const key = (pin?.id ?? client.reach.id) + target.origin.url;
    let pool = this.origins.get(key);
    if (!pool) this.origins.set(key, (pool = new OriginPool(this.dialer, this.config, pin)));
    pool.acquire(pooled);
    if (!this.ticker) this.tickLater();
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

class OriginPool implements ConnectionOwner {
  private readonly all = new Set<OriginConnection>();
  /** Those that have room, the last used at the end. */
  private readonly ready: OriginConnection[] = [];
  /** By priority, then by arrival. */
  private readonly waiting: { pooled: PooledRequest; timer: NodeJS.Timeout }[] = [];
  private busy = 0;

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
    private readonly pin: Pin | undefined,
  ) {}

  get isEmpty(): boolean {
    return this.busy === 0 && this.all.size === 0 && this.waiting.length === 0;
  }

  acquire(pooled: PooledRequest): void {
    const { limits, timeouts } = this.config().settings;
    const { waiting } = this;
    if (this.busy < limits.originConnections && waiting.length === 0) return this.serve(pooled);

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
    if (connection?.hasRoom) this.ready.push(connection);
    // Later, so that the request that has just ended hears of that first.
    if (this.waiting.length > 0) queueMicrotask(() => this.serveWaiting());
  }

  closed(connection: OriginConnection): void {
    this.all.delete(connection);
    if (this.ready.includes(connection)) this.ready.splice(this.ready.indexOf(connection), 1);
  }

  tick(elapsed: number): void {
    if (this.pin?.isReleased) for (const connection of this.ready) connection.close();
    for (const connection of this.all) connection.tick(elapsed);
  }

  private serveWaiting(): void {
    while (this.waiting.length > 0 && this.busy < this.config().settings.limits.originConnections) {
      const { pooled, timer } = this.waiting.shift()!;
      clearTimeout(timer);
      if (!pooled.isOver) this.serve(pooled);
    }
  }

  private serve(pooled: PooledRequest): void {
    const { ready } = this;
    this.busy++;
    while (ready.length > 0 && !ready.at(-1)!.hasRoom) ready.pop();
    const last = ready.at(-1);
    if (last && !pooled.wantsNew && (last.isRecent || isIdempotent(pooled.outgoing.request.method))) {
      return pooled.use(ready.pop()!);
    }
    this.open(pooled.outgoing).then(
      (connection) => (pooled.isOver ? this.released(connection) : pooled.use(connection)),
      (error) => {
        this.released();
        pooled.fail(error);
      },
    );
  }

  private async open({ request: { target, client }, via }: Outgoing): Promise<OriginConnection> {
    const reads = target.origin.scheme === 'http' ? new SharedRead() : undefined;
    const link = await this.dialer.dial(target.origin, client.reach, 'request', via, reads);
    const connection = new Http1Connection(link, this, () => this.config().settings, this.pin !== undefined);
    if (reads) reads.connection = connection;
    this.all.add(connection);
    return connection;
  }
}
