import type { Problem } from '../http/problem';

export type ServeReason =
  'fresh' | 'max-stale' | 'stale-while-revalidate' | 'stale-if-error' | 'origin-unreachable' | 'offline' | 'locked';

/** Why a request went to the origin, with the `fwd` of RFC 9211 §2.2 that stands for it. */
const FORWARD = {
  'uri-miss': 'uri-miss',
  'vary-miss': 'vary-miss',
  partial: 'partial',
  stale: 'stale',
  'no-cache': 'stale',
  rule: 'stale',
  request: 'request',
  reload: 'request',
  precondition: 'request',
  credentials: 'request',
  guarded: 'request',
  damaged: 'miss',
  method: 'method',
  bypass: 'bypass',
  refs: 'request',
  authorised: 'request',
  assembled: 'partial',
  'no-pack': 'method',
  'not-authorised': 'request',
  'not-understood': 'method',
  'no-git': 'method',
} as const;

export type ForwardReason = keyof typeof FORWARD;

export type NotStoredReason =
  | 'method'
  | 'bypass'
  | 'request-no-store'
  | 'status'
  | 'no-store'
  | 'private'
  | 'vary-star'
  | 'authorization'
  | 'redirect'
  | 'unusable-range'
  | 'framing'
  | 'event-stream'
  | 'no-lifetime'
  | 'too-large'
  | 'no-room'
  | 'unverifiable'
  | 'purged'
  | 'superseded'
  | 'read-only'
  | 'store-failing';

/** Why the proxy answered by itself. */
export type LocalReason =
  | 'only-if-cached'
  | 'offline-miss'
  | 'frozen'
  | 'refused'
  | 'failed'
  | 'generated'
  | 'tunnel'
  | 'upgrade'
  | 'intercepted';

export type Reason = ServeReason | ForwardReason | LocalReason;

/** What the cache did with a request. The log, Cache-Status, the metrics and `explain` all print this one value. */
export interface Decision {
  /**
   * - `hit`, `stale`: served from the cache
   * - `revalidated`: served from the cache after the origin confirmed it
   * - `miss`: fetched and stored; `pass`: fetched and not stored
   * - `local`: answered by the proxy or a filter; `error`: refused or failed; `tunnel`: relayed blindly
   */
  readonly result: 'hit' | 'stale' | 'revalidated' | 'miss' | 'pass' | 'local' | 'error' | 'tunnel';
  readonly reason: Reason;
  readonly notStored?: NotStoredReason;
  /** The same request will get an answer offline, though the response is of no further use online. */
  readonly replays?: boolean;
  /** True if the request shared another one's trip to the origin. */
  readonly collapsed?: boolean;
  /** The response was read from the bucket for this request. */
  readonly fromBucket?: boolean;
  readonly originStatus?: number;
  /** Seconds of freshness left; negative when stale. */
  readonly ttl?: number;
  /** The request field that no stored variant matched. */
  readonly varyField?: string;
  /** Of an answer that was made from what is stored: the bytes that the origin had to add. */
  readonly fetched?: number;
  /** What a protocol has to add to the reason, for `explain`. */
  readonly note?: string;
}

export const CACHE_NAME = 'ngcache';

/** RFC 9211 */
export function cacheStatus(decision: Decision): string {
  const { result, reason, originStatus, ttl } = decision;
  const served = result === 'hit' || result === 'stale';
  const failedOver = reason === 'stale-if-error' || reason === 'origin-unreachable';
  const forward = failedOver ? 'stale' : (FORWARD as Partial<Record<Reason, string>>)[reason];
  let text = CACHE_NAME;
  if (forward) text += `; fwd=${forward}`;
  else if (served) text += '; hit';
  if (originStatus !== undefined) text += `; fwd-status=${originStatus}`;
  if (ttl !== undefined) text += `; ttl=${ttl}`;
  if (decision.collapsed) text += '; collapsed';
  else if (result === 'miss') text += '; stored';
  const source = decision.fromBucket ? 'bucket' : undefined;
  const detail = decision.notStored ?? (reason === 'fresh' || reason === forward ? source : reason);
  return detail ? `${text}; detail=${detail}` : text;
}

/** RFC 9209. A structured field's string holds printable ASCII only. */
export function proxyStatus(problem: Problem): string {
  const details = problem.message
    .slice(0, 300)
    .replace(/[^\x20-\x7e]/g, '?')
    .replace(/["\\]/g, '\\$&');
  return `${CACHE_NAME}; error=${problem.type}; details="${details}"`;
}

/** Whether the same request would get an answer offline. */
export function willReplay({ result, notStored, replays }: Decision): boolean {
  return replays ?? (result !== 'pass' && result !== 'error' && result !== 'tunnel' && notStored === undefined);
}

/** Whether the body came from the cache or another client's download, and so cost the origin nothing. */
export function savedBytes({ result, collapsed }: Decision): boolean {
  return result === 'hit' || result === 'stale' || result === 'revalidated' || collapsed === true;
}
