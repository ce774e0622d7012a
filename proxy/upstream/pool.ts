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

export interface Borrower {
  readonly outgoing: Outgoing;
  readonly isAborted: boolean;
  /** A retry does not want a pooled connection: the next one may be as dead as the last. */
  readonly wantsNew: boolean;
  use(connection: Connection, giveBack: () => void): void;
  fail(error: unknown): void;
}

interface Line {
  readonly key: string;
  readonly idle: Connection[];
  /** By priority, then by arrival. */
  readonly waiting: { borrower: Borrower; timer: NodeJS.Timeout }[];
  busy: number;
}

/**
 * Keep-alive connections by origin. undici's own pool cannot say which address a response came from or whether a
 * failed connection was a reused one, and has no priorities.
 */
export class Pool {
  private readonly lines = new Map<string, Line>();

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
  ) {}

  lend(borrower: Borrower): void {
    const { target, priority } = borrower.outgoing.request;
    const key = poolNameOf(borrower.outgoing.request);
    let line = this.lines.get(key);
    if (!line) this.lines.set(key, (line = { key, idle: [], waiting: [], busy: 0 }));
    const { limits, timeouts } = this.config().settings;
    if (line.busy < limits.originConnections) return this.serve(line, borrower);

    const { waiting } = line;
    const giveUp = (): void => {
      waiting.splice(waiting.indexOf(place), 1);
      borrower.fail(new Problem('connection_limit_reached', `${target.origin.url} is at limits.originConnections.`));
    };
    const place = { borrower, timer: setTimeout(giveUp, timeouts.origin).unref() };
    waiting.splice(
      waiting.findLastIndex((other) => other.borrower.outgoing.request.priority >= priority) + 1,
      0,
      place,
    );
  }

  private serve(line: Line, borrower: Borrower): void {
    line.busy++;
    let connection = borrower.wantsNew ? undefined : line.idle.pop();
    while (connection?.socket.destroyed) connection = line.idle.pop();
    if (connection) return this.handOver(line, connection, borrower);
    const { request, via } = borrower.outgoing;
    this.dialer.dial(request.target.origin, request.client.reach, 'request', via).then(
      ({ socket, address }) =>
        this.handOver(line, this.adopt(line, socket, address, request.target.origin.url), borrower),
      (error) => {
        this.release(line);
        borrower.fail(error);
      },
    );
  }

  private handOver(line: Line, connection: Connection, borrower: Borrower): void {
    if (borrower.isAborted) connection.socket.destroy();
    const giveBack = (): void => {
      connection.isUsed = true;
      if (!connection.socket.destroyed) line.idle.push(connection);
      this.release(line);
    };
    if (borrower.isAborted) giveBack();
    else borrower.use(connection, giveBack);
  }

  private release(line: Line): void {
    line.busy--;
    if (line.waiting.length === 0) return this.dropIfEmpty(line);
    // Later, so that undici has closed the connection if the origin asked for that.
    line.busy++;
    queueMicrotask(() => {
      line.busy--;
      let next;
      while ((next = line.waiting.shift())) {
        clearTimeout(next.timer);
        if (!next.borrower.isAborted) return this.serve(line, next.borrower);
      }
      this.dropIfEmpty(line);
    });
  }

  private adopt(line: Line, socket: Socket, address: string, origin: string): Connection {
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
      if (line.idle.includes(connection)) line.idle.splice(line.idle.indexOf(connection), 1);
      this.dropIfEmpty(line);
    });
    return connection;
  }

  private dropIfEmpty(line: Line): void {
    if (line.busy === 0 && line.idle.length === 0 && this.lines.get(line.key) === line) this.lines.delete(line.key);
  }
}
