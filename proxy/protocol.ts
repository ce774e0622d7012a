import type { Cache } from '../cache/cache';
import type { CacheRequest, Reply } from '../cache/contract';
import type { Settings } from '../config/schema';
import type { Target } from '../http/target';
import type { Routing } from '../policy/rules/rulebook';

/** What takes more than a rule. It sees each request after access control, filters and rules, and before the cache. */
export interface Protocol {
  /** False leaves the request to the next protocol, and in the end to the cache. */
  take(request: CacheRequest, reply: Reply): boolean;
  /** The request as `take` hands it to the cache, where that changes who is asking. */
  identify?(request: CacheRequest): CacheRequest;
  /** Finishes what it has yet to store, and gives up what it holds. The cache is still open. */
  close?(): Promise<void>;
}

/** What a protocol works with. */
export interface ProtocolHost {
  readonly cache: Cache;
  settings(): Settings;
  /** What the rules make of a URL that the protocol means to fetch for a client. */
  route(method: string, target: Target): Routing;
}

export type ProtocolFactory = (host: ProtocolHost) => Protocol;
