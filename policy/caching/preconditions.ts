import { strongMatch, weakMatch } from '../../http/entity-tag';
import type { ByteRange } from '../../http/range-set';
import { resolveRanges } from '../../http/ranges';
import type { RequestHead } from './request';
import type { RequestCacheControl } from './request-control';
import type { ResponseHead } from './response';
import type { Ruling } from '../rules/ruling';
import { hasStrongDate } from './validation';

/** Which answer a stored response gives to a request. */
type Answer =
  | { kind: 'whole' | 'not-modified' | 'precondition-failed' | 'unsatisfiable' }
  | { kind: 'ranges'; ranges: ByteRange[] };

/** RFC 9110 §13.2.2, in its order. */
export function answerFor(method: string, request: RequestHead, stored: ResponseHead, ruling?: Ruling): Answer {
  // §13.2.1: preconditions do not apply to redirects and errors.
  if (stored.status >= 300) return { kind: 'whole' };
  if (failsPrecondition(request.control, stored)) return { kind: 'precondition-failed' };
  // The client's validator may be from wherever the redirect led before, and files there can have equal ones.
  const mayHaveMoved = stored.provenance.redirect !== undefined && !ruling?.treatmentOf(stored).lifetime?.immutable;
  if (!mayHaveMoved && isNotModified(request.control, stored)) return { kind: 'not-modified' };
  if (mayHaveMoved && request.control.ifRange !== undefined) return { kind: 'whole' };
  const length = stored.contentLength;
  if (
    !request.ranges ||
    method !== 'GET' ||
    stored.status !== 200 ||
    !length ||
    !rangeApplies(request.control, stored)
  ) {
    return { kind: 'whole' };
  }
  const ranges = resolveRanges(request.ranges, length);
  return ranges.length === 0 ? { kind: 'unsatisfiable' } : { kind: 'ranges', ranges };
}

export function failsPrecondition({ ifMatch, ifUnmodifiedSince }: RequestCacheControl, stored: ResponseHead): boolean {
  const { entityTag, lastModified } = stored.control;
  if (ifMatch !== undefined) return ifMatch !== '*' && !ifMatch.some((tag) => strongMatch(tag, entityTag));
  return ifUnmodifiedSince !== undefined && lastModified !== undefined && lastModified > ifUnmodifiedSince;
}

function isNotModified({ ifNoneMatch, ifModifiedSince }: RequestCacheControl, stored: ResponseHead): boolean {
  const { entityTag, lastModified, date } = stored.control;
  if (ifNoneMatch !== undefined) return ifNoneMatch === '*' || ifNoneMatch.some((tag) => weakMatch(tag, entityTag));
  // RFC 9111 §4.3.2: Date stands in for a missing Last-Modified.
  return ifModifiedSince !== undefined && (lastModified ?? date ?? stored.receivedAt) <= ifModifiedSince;
}

/** §13.1.5 */
function rangeApplies({ ifRange }: RequestCacheControl, stored: ResponseHead): boolean {
  if (ifRange === undefined) return true;
  if (typeof ifRange === 'number') return ifRange === stored.control.lastModified && hasStrongDate(stored);
  return strongMatch(ifRange, stored.control.entityTag);
}
