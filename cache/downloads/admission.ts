import type { NotStoredReason } from '../../policy/decision';
import type { ResponseHead } from '../../policy/caching/response';
import { storability } from '../../policy/caching/storability';
import type { Context } from '../context';
import type { CacheRequest } from '../contract';
import type { Download } from './download';
import { Variant } from '../variant';

/** Why a response cannot go into the store, by the protocol or by the store's own limits. */
export function refusalToStore(
  context: Context,
  request: CacheRequest,
  head: ResponseHead,
  excused?: NotStoredReason,
): NotStoredReason | undefined {
  const verdict = storability(request, head);
  if (!verdict.store && verdict.reason !== excused) return verdict.reason;
  if ((head.fullLength ?? 0) > context.settings().maxObjectSize) return 'too-large';
  if (request.sha256 !== undefined && (head.status !== 200 || head.fields.has('content-encoding')))
    return 'unverifiable';
  return context.store.accepts ? undefined : 'store-failing';
}

/** Makes a place for a response whose body is about to arrive. */
export function beginStoring(
  context: Context,
  request: CacheRequest,
  head: ResponseHead,
  requestedAt: number,
): Download {
  const body = context.store.createBody();
  const variant = Variant.from(request, head, requestedAt, { id: body.id, place: 'file', size: 0, complete: false });
  context.crowds.forgetUnshareable(request.key);
  return context.downloads.begin(request.key, variant, body, request.sha256);
}
