import { Problem } from '../../http/problem';
import { reuseOnFailure } from '../../policy/caching/reuse';
import type { CacheRequest, Reply } from '../contract';
import type { Failure } from '../locks';
import type { At, Miss, Next } from './next';

/** The origin has failed this request, or the one that it waited for. */
export function fail(
  request: CacheRequest,
  reply: Reply,
  { miss, failure }: At<'fail'>,
  now: number,
  isOffline: boolean,
): Next | undefined {
  const standIn = staleInPlaceOf(failure, request, miss, now);
  if (standIn) return standIn;
  // The body of another's error was not kept.
  if ('status' in failure) return { phase: 'look-up', tries: { asks: 0, waits: 0 } };
  const { problem } = failure;
  if (isOffline && !failure.isPurged && problem.isOutage) {
    return { phase: 'replay', tries: { asks: 0, waits: 0, unusable: 'damaged' }, cause: problem };
  }
  // RFC 9111 §5.2.2.2
  const mustValidate = problem.isOutage && miss.stale?.termsUnder(request.ruling).forbidsStale;
  reply.problem(mustValidate ? new Problem(problem.type, problem.message, { status: 504, cause: problem }) : problem);
  return undefined;
}

/** RFC 9111 §4.2.4 and RFC 5861 §4 */
export function staleInPlaceOf(
  failure: Failure,
  request: CacheRequest,
  { stale }: Miss,
  now: number,
): Next | undefined {
  if (!stale || failure.isPurged || ('problem' in failure && !failure.problem.isOutage)) return undefined;
  const originStatus = 'status' in failure ? failure.status : undefined;
  const reason = reuseOnFailure(request, stale, now, originStatus ? 'error' : 'unreachable');
  const ttl = Math.floor(stale.termsUnder(request.ruling).lifetime.seconds - stale.ageAt(now));
  return reason && { phase: 'deliver', variant: stale, decision: { result: 'stale', reason, originStatus, ttl } };
}
