import type { Socket } from 'node:net';
import { Client } from 'undici';
import { Problem } from '../../http/problem';
import type { Dialer } from './dialer';
import type { UpstreamConfig } from './route';
import { type Outgoing, poolNameOf } from './wire';

/** How long an idle connection is kept, unless the origin's Keep-Alive says less, in milliseconds. */
const IDLE_TIME = 30_000;

/** One socket, spoken over by undici. */
export interface Connection {
  readonly client: Client;
  readonly socket: Socket;
  readonly address: string;
  isUsed: boolean;
}

export interface PooledRequest {
  readonly outgoing: Outgoing;
  readonly isAborted: boolean;
  /** A retry does not want a pooled connection: the next one may be as dead as the last. */
  readonly wantsNew: boolean;
  use(connection: Connection, giveBack: () => void): void;
  fail(error: unknown): void;
}

interface OriginPool {
  readonly key: string;
  readonly idle: Connection[];
  /** By priority, then by arrival. */
  readonly waiting: { pooled: PooledRequest; timer: NodeJS.Timeout }[];
  busy: number;
}

/**
 * Keep-alive connections by origin. undici's own pool cannot say which address a response came from or whether a
 * failed connection was a reused one, and has no priorities.
 */
export class Pool {
  private readonly origins = new Map<string, OriginPool>();

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
  ) {}

  acquire(pooled: PooledRequest): void {
    const { target, priority } = pooled.outgoing.request;
    const key = poolNameOf(pooled.outgoing.request);
    let pool = this.origins.get(key);
    if (!pool) this.origins.set(key, (pool = { key, idle: [], waiting: [], busy: 0 }));
    const { limits, timeouts } = this.config().settings;
    if (pool.busy < limits.originConnections) return this.serve(pool, pooled);

    const { waiting } = pool;
    const giveUp = (): void => {
      waiting.splice(waiting.indexOf(place), 1);
      pooled.fail(new Problem('connection_limit_reached', `${target.origin.url} is at limits.originConnections.`));
    };
    const place = { pooled, timer: setTimeout(giveUp, timeouts.origin).unref() };
    waiting.splice(waiting.findLastIndex((other) => other.pooled.outgoing.request.priority >= priority) + 1, 0, place);
  }

  private serve(pool: OriginPool, pooled: PooledRequest): void {
    pool.busy++;
    let connection = pooled.wantsNew ? undefined : pool.idle.pop();
    while (connection?.socket.destroyed) connection = pool.idle.pop();
    if (connection) return this.handOver(pool, connection, pooled);
    const { request, via } = pooled.outgoing;
    this.dialer.dial(request.target.origin, request.client.reach, 'request', via).then(
      ({ socket, address }) =>
        this.handOver(pool, this.adopt(pool, socket, address, request.target.origin.url), pooled),
      (error) => {
        this.release(pool);
        pooled.fail(error);
      },
    );
  }

  private handOver(pool: OriginPool, connection: Connection, pooled: PooledRequest): void {
    if (pooled.isAborted) connection.socket.destroy();
    const giveBack = (): void => {
      connection.isUsed = true;
      if (!connection.socket.destroyed) pool.idle.push(connection);
      this.release(pool);
    };
    if (pooled.isAborted) giveBack();
    else pooled.use(connection, giveBack);
  }

  private release(pool: OriginPool): void {
    pool.busy--;
    if (pool.waiting.length === 0) return this.dropIfEmpty(pool);
    // Later, so that undici has closed the connection if the origin asked for that.
    pool.busy++;
    queueMicrotask(() => {
      pool.busy--;
      let next;
      while ((next = pool.waiting.shift())) {
        clearTimeout(next.timer);
        if (!next.pooled.isAborted) return this.serve(pool, next.pooled);
      }
      this.dropIfEmpty(pool);
    });
  }

  private adopt(pool: OriginPool, socket: Socket, address: string, origin: string): Connection {
    const { limits, timeouts } = this.config().settings;
    let isFirst = true;
    const client = new Client(origin, {
      connect(_, connected) {
        const isAlive = isFirst && !socket.destroyed;
        isFirst = false;
        if (isAlive) queueMicrotask(() => connected(null, socket));
        else queueMicrotask(() => connected(Object.assign(new Error('closed'), { code: 'ECONNRESET' }), null));
      },
      maxHeaderSize: limits.headSize,
      headersTimeout: timeouts.origin,
      bodyTimeout: timeouts.origin,
      keepAliveTimeout: IDLE_TIME,
      keepAliveMaxTimeout: IDLE_TIME,
    });
    const connection = { client, socket, address, isUsed: false };
    socket.once('close', () => {
      if (pool.idle.includes(connection)) pool.idle.splice(pool.idle.indexOf(connection), 1);
      this.dropIfEmpty(pool);
    });
    return connection;
  }

  private dropIfEmpty(pool: OriginPool): void {
    if (pool.busy === 0 && pool.idle.length === 0 && this.origins.get(pool.key) === pool) this.origins.delete(pool.key);
  }
}
