import type { Flow } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import type { ReplayableUpload } from './replayable-upload';
import type { Outgoing, ReceivedHead } from './wire';

/** How long an idle connection is kept, unless the origin's Keep-Alive says less, in milliseconds. */
export const IDLE_TIME = 30_000;
/** Most origins keep an idle connection for at least this long. */
export const RECENT = 3000;

/**
 * What a failure says about sending the request again:
 * - `unprocessed`: the origin has said that it did not act on it, so any method may be repeated
 * - `surplus`: the same, because the connection has served its share of others, so it hardly counts as a try
 * - `http1`: HTTP/2 will not do for it, and it is safe to send it over HTTP/1.1
 * - `stale`: a reused connection closed before any answer, so an idempotent one may
 */
export type Retry = 'unprocessed' | 'surplus' | 'http1' | 'stale';

/** One request as a connection sees it. It is told the head, then data, then exactly one of `done` and `failed`. */
export interface Attempt {
  readonly outgoing: Outgoing;
  readonly upload: ReplayableUpload | undefined;
  interim(head: ReceivedHead): void;
  head(head: ReceivedHead): void;
  /** The bytes are the receiver's to keep. */
  data(bytes: Buffer): void;
  done(trailers: Fields | undefined, doubt: string | undefined): void;
  failed(error: unknown, retry?: Retry): void;
}

/** A connection to an origin, in any version of HTTP. */
export interface OriginConnection {
  /** The origin's IP address; '' where a parent resolved it. */
  readonly address: string;
  readonly isMultiplexed: boolean;
  /** Whether it can take a further request now. */
  readonly hasRoom: boolean;
  /** Whether it is safe enough for a request that cannot be sent twice. */
  readonly isRecent: boolean;
  /** Calls nothing on `attempt` before it returns, and nothing after an abort. */
  send(attempt: Attempt): Flow;
  /** Called regularly, in place of a timer per request. */
  tick(elapsed: number): void;
  close(): void;
}

/** What a connection tells its pool. */
export interface ConnectionOwner {
  /** Once for each `send`, however the request has ended. */
  released(connection: OriginConnection): void;
  closed(connection: OriginConnection): void;
}

export interface MultiplexOwner extends ConnectionOwner {
  /** The last limit that the origin has stated, which a new connection assumes until it hears its own. */
  streamLimit: number;
  avoidHttp2(): void;
}
