import type { CacheRequest, CacheSettings, Reply } from '../contract';
import { type CacheLocks, lockName } from '../locks';
import type { SharedTiers } from '../shared/tiers';
import type { At, Step } from './next';

interface Parts {
  readonly shared: SharedTiers;
  readonly locks: CacheLocks;
  settings(): CacheSettings;
}

/** Before the origin come the other workers, and the fleet or the bucket. */
export function askShared(
  { shared, locks, settings }: Parts,
  request: CacheRequest,
  reply: Reply,
  at: At<'ask-shared'>,
): Step {
  const { known, tries, otherwise } = at;
  if (shared.isEmpty || tries.asks === 0 || settings().offline) return otherwise;
  // Whoever holds the lock here has asked already.
  const needsNewer = at.needsNewer && !locks.find(request.key, lockName(request, known));
  const question = { request, reply, known, needsNewer };
  const asking = locks.mayCollapse(request)
    ? shared.ask(question)
    : validatesAlone(request) && !locks.remembered(request.key) && shared.askForCopy(question);
  if (!asking) return otherwise;
  return asking.then((outcome) =>
    outcome === 'answered'
      ? undefined
      : { phase: 'look-up', tries: { ...tries, asks: outcome === 'news' ? tries.asks - 1 : 0 } },
  );
}

function validatesAlone({ method, head: { control }, reload }: CacheRequest): boolean {
  return method === 'GET' && !control.noStore && reload !== 'full';
}
