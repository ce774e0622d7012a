import { storability } from '../../policy/caching/storability';
import { contradicts, unconditionalFields } from '../../policy/caching/validation';
import { hasHad, mayUpdate } from '../../policy/sharing/audience';
import { isEvidence } from '../../policy/sharing/evidence';
import type { CacheRequest, Reply } from '../contract';
import type { Downloads } from '../downloads/downloads';
import { forward, type Forwarding } from './forward';
import type { At, Next } from './next';

/** Finds a guarded response that the client would get, by a HEAD with its own credentials. */
export async function confirm(
  origin: Forwarding,
  downloads: Downloads,
  request: CacheRequest,
  reply: Reply,
  { candidates }: At<'confirm'>,
): Promise<Next> {
  const stale = candidates[0]!;
  // Not every storage host answers a HEAD.
  const byGet: Next = { phase: 'validate', miss: { reason: 'guarded', stale }, stale };
  const answer = await forward(
    origin,
    { ...request, method: 'HEAD' },
    reply,
    unconditionalFields(request.head.fields),
    {},
  );
  if (!('response' in answer)) return byGet;
  const { response, lock } = answer;
  origin.locks.release(lock, 'unshareable');
  if (lock.isPurged) return { phase: 'fetch', miss: { reason: 'guarded' } };
  const variant = candidates.find((candidate) => isEvidence(request, candidate, response));
  // A 304 must not outweigh a HEAD that has shown another file.
  const isRefuted = response.status === 200 && request.sha256 === undefined && contradicts(response, stale.head);
  if (!variant) return isRefuted ? { phase: 'fetch', miss: { reason: 'guarded', stale } } : byGet;
  // Remembered, so that the client can have it offline too.
  if (!hasHad(request, variant.audience) && mayUpdate(request, variant) && storability(request, response).store) {
    downloads.update(request, variant, response, lock.requestedAt);
    if (lock.isMarkedStale) downloads.expire(request.key);
  }
  const decision = { result: 'revalidated', reason: 'guarded', originStatus: response.status } as const;
  return { phase: 'deliver', variant, decision, own: variant.ownFieldsIn(response, request) };
}
