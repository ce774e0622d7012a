import type { Route } from './route';

/** Closed-loop load: each connection sends its next request when it has the whole of the last answer. */
export interface Load {
  route: Route;
  /** Asked for in turn, over and over. */
  paths: readonly string[];
  connections: number;
  seconds: number;
  fields?: readonly string[];
  /** Called after any handshakes, as the clock starts. */
  onStart?: () => void;
}

export interface Tally {
  requests: number;
  seconds: number;
  /** Heads included. */
  bytes: number;
  /** Error statuses, broken connections and timeouts. */
  errors: number;
  p50Ms: number;
  p99Ms: number;
}

export type Progress = 'more' | 'done' | 'wrong';

/** One connection's side of a version of HTTP: it words each request, in latin1, and finds where its response ends. */
export interface Framer {
  request(path: string): string;
  take(chunk: Buffer): Progress;
}
