import type { CacheRequest, Reply } from '../cache/contract';
import type { Onward } from './mirrors/contract';

/** Stands between the rules and all that answers a request, as a lock file does. A rule with `lock: false` passes it by. */
export interface Gate {
  /** `onward` leads to the protocols and the cache. */
  handle(request: CacheRequest, reply: Reply, onward: Onward): void;
  /** Comes before a blind tunnel or an upgrade, and throws to refuse it. */
  unreadable(what: string, reply: Reply): void;
}
