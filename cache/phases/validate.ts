import type { ResponseHead } from '../../policy/caching/response';
import { isLasting, storability } from '../../policy/caching/storability';
import { contradicts, isPartOf } from '../../policy/caching/validation';
import { mayUpdate, speaksFor } from '../../policy/sharing/audience';
import { conditionalFor, confirms, isEvidence } from '../../policy/sharing/evidence';
import type { CacheRequest, Reply } from '../contract';
import type { Downloads } from '../downloads/downloads';
import type { CacheLocks } from '../locks';
import type { Variant } from '../variant';
import { forwardedFields } from './fetch';
import { type Answer, forward, type Forwarding } from './forward';
import type { At, Next } from './next';

/** RFC 9111 §4.3: asks the origin whether a stored response still holds. */
export async function validate(
  origin: Forwarding,
  downloads: Downloads,
  request: CacheRequest,
  reply: Reply,
  at: At<'validate'>,
): Promise<Next> {
  const { miss, stale } = at;
  const own = forwardedFields(request);
  const mayConfirm = request.method === 'GET' && miss.reason !== 'reload';
  const conditional = mayConfirm ? conditionalFor(request, stale, own) : undefined;
  reply.decide({ result: 'pass', reason: miss.reason });
  const answer = await forward(origin, request, reply, conditional ?? own, miss);
  if (!('response' in answer)) return { phase: 'fail', miss, failure: answer };

  const { response } = answer;
  const isUnchanged =
    conditional && (response.status === 304 || isPartOf(response, stale.head, stale.head.contentLength));
  // Under a digest the head is enough, where a storage host ignores conditions.
  const hasDigest =
    mayConfirm && miss.reason === 'guarded' && request.sha256 !== undefined && isEvidence(request, stale, response);
  if (!isUnchanged && !hasDigest) {
    if (request.method === 'HEAD' && response.status === 200) compareWithHead(downloads, request, stale, answer);
    return { phase: 'receive', miss, answer };
  }
  if (response.status !== 304) answer.abort();
  if (hasDigest || confirms(request, stale, response)) return refresh(downloads, origin.locks, request, at, answer);
  // A 304 that names another version confirms nothing.
  if (speaksFor(request, stale)) downloads.remove(request.key, stale);
  origin.locks.release(answer.lock, 'look-again');
  const anew = { reason: miss.reason, isBackground: miss.isBackground };
  return { phase: 'wait', miss: anew, known: stale, tries: { asks: 0, waits: miss.lock ? 1 : 0 } };
}

/** RFC 9111 §4.3.4 */
function refresh(
  downloads: Downloads,
  locks: CacheLocks,
  request: CacheRequest,
  at: At<'validate'>,
  answer: Answer,
): Next {
  const { stale, miss } = at;
  const { response, lock } = answer;
  const variant = stale.updatedBy(request, response, lock.requestedAt);
  const verdict = storability(request, stale.headAfter(response));
  const notStored = verdict.store ? (lock.isPurged ? 'purged' : undefined) : verdict.reason;
  const isUpdated = !notStored && mayUpdate(request, stale);
  if (isUpdated) {
    downloads.update(request, stale, response, lock.requestedAt);
    // The client is remembered even so, or it could not have the response offline.
    if (lock.isMarkedStale) downloads.expire(request.key);
    else answer.publication?.refreshed(variant);
  } else if (notStored && isLasting(notStored) && notStored !== 'authorization' && speaksFor(request, stale)) {
    downloads.remove(request.key, stale);
  }
  locks.release(lock, { variant: isUpdated || notStored ? variant : stale, reason: miss.reason, isValidated: true });
  const decision = { result: 'revalidated', reason: miss.reason, notStored, originStatus: response.status } as const;
  return { phase: 'deliver', variant, decision, own: variant.ownFieldsIn(response, request) };
}

/** RFC 9111 §4.3.5 */
function compareWithHead(
  downloads: Downloads,
  request: CacheRequest,
  stored: Variant,
  { response, lock }: Answer,
): void {
  if (lock.isPurged || !speaksFor(request, stored)) return;
  if (stored.head.status !== 200 || contradicts(response, stored.head)) return downloads.expire(request.key);
  if (lock.isMarkedStale || !isStorable(request, stored.headAfter(response))) return;
  downloads.update(request, stored, response, lock.requestedAt);
}

function isStorable(request: CacheRequest, head: ResponseHead): boolean {
  return storability({ ...request, method: 'GET' }, head).store;
}
