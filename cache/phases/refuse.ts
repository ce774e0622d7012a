import { Problem } from '../../http/problem';
import type { CacheRequest, Reply } from '../contract';
import type { At } from './next';

/** The next phase, if the request must not go to the origin. `why` says what keeps the cache from answering. */
export function refusalToForward(request: CacheRequest, offline: boolean, why: string): At<'refuse'> | undefined {
  if (!offline && !request.head.control.onlyIfCached) return undefined;
  return { phase: 'refuse', reason: offline ? 'offline-miss' : 'only-if-cached', why };
}

/** RFC 9111 §5.2.1.7: a 504 that says why. */
export function refuse(request: CacheRequest, reply: Reply, { reason, why, cause }: At<'refuse'>): undefined {
  const state = reason === 'offline-miss' ? 'ngcache is offline' : 'The request says only-if-cached';
  reply.decide({ result: 'error', reason });
  const message = `${state}, and ${request.target.url} ${why}.${cause ? ` ${cause.message}` : ''}`;
  reply.problem(new Problem('destination_unavailable', message));
}
