import { Problem } from '../../http/problem';
import type { ByteRange } from '../../http/range-set';
import type { ResponseHead } from '../../policy/caching/response';
import { storability } from '../../policy/caching/storability';
import { isPartOf, strongValidator } from '../../policy/caching/validation';
import type { CacheRequest } from '../contract';
import { isTransient, VersionLost } from './resume';

/** The origin still has the same version, but sends it only whole. */
export class RangesIgnored extends VersionLost {}

/** RFC 9111 §3.4: what is wrong, if anything, with the origin's answer to a request for a gap in a stored body. */
export function gapProblem(
  request: CacheRequest,
  gap: ByteRange,
  known: ResponseHead,
  answer: ResponseHead,
): Problem | undefined {
  const { target } = request;
  const range = answer.contentRange;
  if (range?.start === gap.start && range.end === gap.end && isPartOf(answer, known, known.contentLength)) {
    // These bytes will be given to other clients too.
    return storability(request, answer).store ? undefined : new VersionLost(target, answer);
  }
  if (isTransient(answer) || answer.status === 401 || answer.status === 403) {
    return new Problem(
      'http_response_incomplete',
      `Asked for a part of a body, ${target.origin.url} answered ${answer.status}.`,
    );
  }
  const isSame = answer.status === 200 && strongValidator(answer) === strongValidator(known);
  return isSame ? new RangesIgnored(target, answer) : new VersionLost(target, answer);
}
