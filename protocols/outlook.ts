import type { CacheRequest } from '../cache/contract';
import type { Store } from '../cache/store/store';
import type { Settings } from '../config/schema';
import type { Decision } from '../policy/decision';
import type { Trace } from '../proxy/activity/traces';

/** What `explain` says of a URL whose entries a protocol keeps under keys of its own. */
export interface Outlook {
  readonly isStored: boolean;
  readonly last: Trace | undefined;
  /** What the next request would come to. */
  readonly decision: Decision;
  readonly notes: readonly string[];
}

export interface OutlookSources {
  readonly store: Store;
  readonly settings: Settings;
  /** The last request for a key, unless it is from an earlier process and something was stored since, at `storedAt`. */
  traceOf(key: string, storedAt: number): Promise<Trace | undefined>;
}

/** Undefined for a URL that is not the protocol's. It needs only the store, so it works without a running proxy. */
export type OutlookOf = (request: CacheRequest, sources: OutlookSources) => Promise<Outlook | undefined>;
