import { NO_FLOW } from '../../copier/contract';
import { requestCredentials } from '../../policy/caching/request';
import type { CacheRequest, Reply } from '../contract';
import { type CacheLocks, lockName, type Outcome } from '../locks';
import type { At, Miss, Next, Step } from './next';

/** Waits for another's request for the same thing: at most twice, and each time for at most `timeout` milliseconds. */
export function wait(locks: CacheLocks, timeout: number, request: CacheRequest, reply: Reply, at: At<'wait'>): Step {
  const { miss, known, tries } = at;
  if (tries.waits === 0 || !locks.mayCollapse(request)) return toOrigin(miss);
  const name = lockName(request, known);
  const lock = locks.find(request.key, name);
  if (!lock) return toOrigin({ ...miss, lock: name });
  return new Promise((resolve) => {
    const abort = lock.wait((outcome) => resolve(after(outcome, asksAlike(request, lock.request), at)), timeout);
    reply.start({ ...NO_FLOW, abort });
  });
}

function toOrigin(miss: Miss): Next {
  return miss.stale ? { phase: 'validate', miss, stale: miss.stale } : { phase: 'fetch', miss };
}

function after(outcome: Outcome, isAlike: boolean, { miss, tries }: At<'wait'>): Next {
  const again = { ...tries, waits: tries.waits - 1 };
  const alone: Next = { phase: 'look-up', tries: { ...tries, asks: 0, waits: 0 } };
  if (typeof outcome === 'string') return outcome === 'look-again' ? { phase: 'look-up', tries: again } : alone;
  if ('variant' in outcome) {
    return { phase: 'look-up', tries: again, awaited: { ...outcome, isValidated: outcome.isValidated && isAlike } };
  }
  // A refusal may hold for the first client alone, and so may whatever the origin made of its credentials.
  return isAlike && ('status' in outcome || outcome.problem.isOutage)
    ? { phase: 'fail', miss, failure: outcome }
    : alone;
}

function asksAlike(a: CacheRequest, b: CacheRequest): boolean {
  return a.target.url === b.target.url && requestCredentials(a) === requestCredentials(b);
}
