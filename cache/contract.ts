import type { Readable } from 'node:stream';
import type { Sink } from '../copier/contract';
import type { Decision } from '../policy/decision';
import type { Fields } from '../http/fields';
import type { Problem } from '../http/problem';
import type { PolicyRequest } from '../policy/caching/request';
import type { Ruling } from '../policy/rules/ruling';
import type { Origin, Target } from '../http/target';
import type { Variant } from './variant';

/** Milliseconds since the epoch. */
export type Clock = () => number;

export interface CacheSettings {
  readonly dir: string;
  readonly maxSize: number;
  readonly memorySize: number;
  readonly maxObjectSize: number;
  readonly maxVariants: number;
  /** False for a process that only looks in: it may not know the size limit that the cache is run with. */
  readonly evicts: boolean;
  readonly offline: boolean;
  /** Whether answers that are of no use online are kept for offline use. */
  readonly record: boolean;
  /** How long a request waits for the head of another's response before it goes to the origin itself. */
  readonly crowdTimeout: number;
  /** Tries in a row to resume a download that bring nothing. */
  readonly retries: number;
  /** The wait after the first such try, in milliseconds. It doubles each time. */
  readonly retryDelay: number;
}

/** Which destinations a kind of client may reach. */
export interface Reach {
  /** Clients with the same id can share connections. */
  readonly id: string;
  /** Why the origin is out of reach, by its name or at the given address. '' is an address that a parent resolves. */
  refusal(origin: Origin, address?: string): Problem | undefined;
}

/** Who is asking. */
export interface Client {
  readonly address: string;
  /** The proxy user, if one logged in. */
  readonly user: string | undefined;
  readonly reach: Reach;
}

/** A request's content. Its length, where known, is in Content-Length. */
export interface Upload {
  readonly stream: Readable;
  trailers?(): Fields;
}

/** Ties connections to origins to one client connection. */
export interface Pin {
  readonly id: string;
  /** The client's connection has closed. */
  readonly isReleased: boolean;
}

/** How a protocol gets a response by other means than the request itself. Plain data, so that any worker can do it. */
export interface Fetcher {
  /** One of `Cache.fetchers`. */
  readonly name: string;
  readonly data: unknown;
  /** A request waits only for those with the same. */
  readonly lock?: string;
}

interface Sender {
  readonly client: Client;
  /** The client's HTTP version, for Via. */
  readonly version: string;
  readonly upload: Upload | undefined;
  /** Higher goes first among requests that wait for a connection. */
  readonly priority: number;
  readonly pin?: Pin;
  readonly fetcher?: Fetcher;
}

export interface CacheRequest extends PolicyRequest, Sender {}

export interface OriginRequest extends Sender {
  readonly method: string;
  readonly target: Target;
  readonly fields: Fields;
  /** The client has said `TE: trailers`, which gRPC servers insist on. */
  readonly takesTrailers?: boolean;
  /** Says whether redirects are followed, and on what terms. */
  readonly ruling: Ruling;
  /** Lower-case names of further fields that follow a redirect to another origin. */
  readonly redirectFields?: readonly string[];
}

/** The way to origins. It calls `sink.start` at once, and the sink's other methods never before it returns. */
export interface Upstream {
  send(request: OriginRequest, sink: Sink): void;
}

/** Where the cache sends its answer. A problem before the head becomes an error response. */
export interface Reply extends Sink {
  /** False once the client has its answer or has left. */
  readonly isOpen: boolean;
  decide(decision: Decision): void;
  /** Offers a response that is wholly in memory. False if it has to come as head and chunks after all. */
  whole(variant: Variant, bytes: Buffer, age: number): boolean;
}

/** For a request that no client waits for. */
export const NOBODY: Reply = {
  isOpen: false,
  decide() {},
  whole: () => true,
  start() {},
  head() {},
  chunk() {},
  done() {},
  problem() {},
};

export function originRequest(request: CacheRequest, fields: Fields = request.head.fields): OriginRequest {
  const { method, target, client, version, upload, priority, ruling, pin, fetcher } = request;
  const takesTrailers = request.head.takesTrailers;
  return { method, target, fields, takesTrailers, client, version, upload, priority, ruling, pin, fetcher };
}
