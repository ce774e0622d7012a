import { splitList } from '../../http/fields';
import type { NotStoredReason } from '../decision';
import type { PolicyRequest } from './request';
import type { ResponseHead } from './response';
import { type Selector, selectorFor, varyMismatch } from './vary';

// What is recorded for offline use alone, and which stored responses can answer a request when no origin can.

/** Reasons that only say that a response is of no use online. */
const OF_NO_USE = new Set<NotStoredReason>([
  'method',
  'status',
  'vary-star',
  'authorization',
  'redirect',
  'no-lifetime',
  'unverifiable',
]);
const CONDITIONS = ['if-match', 'if-none-match', 'if-modified-since', 'if-unmodified-since', 'if-range', 'range'];
/** In a selector. No request has a field of this name, so nothing that goes by Vary alone takes such a record. */
const METHOD = ':method';

/** Whether a response that is not stored for this reason may be kept for offline use. */
export function mayRecord(request: PolicyRequest, response: ResponseHead, reason: NotStoredReason): boolean {
  const { status, control } = response;
  const { bypass, deny } = request.ruling.treatmentOf(response);
  if (request.method !== 'GET' && request.method !== 'HEAD') return false;
  if (!OF_NO_USE.has(reason) || (bypass ?? deny) || status === 407 || status === 511) return false;
  if (control.noStore || control.isPrivate === true || request.head.control.noStore) return false;
  if (isHeadOnly(request, response)) return true;
  if (status === 206 && !response.contentRange) return false;
  // Bytes under a digest are kept only where they can be checked against it.
  const isUnchecked = status < 300 && (status !== 200 || response.fields.has('content-encoding'));
  return response.mediaType !== 'text/event-stream' && !(request.sha256 !== undefined && isUnchecked);
}

/** True for an answer that says something of a resource and is not the resource. */
export function isHeadOnly({ method }: PolicyRequest, { status }: ResponseHead): boolean {
  return method === 'HEAD' || answersConditions(status);
}

export function answersConditions(status: number): boolean {
  return status === 304 || status === 412 || status === 416;
}

/** What a record depends on beside its Vary. One that is not the whole resource answers only the same question. */
export function recordSelector(request: PolicyRequest, { status }: ResponseHead): Selector {
  const isConditional = answersConditions(status) || status === 206;
  if (request.method !== 'HEAD' && !isConditional) return [];
  return [[METHOD, request.method], ...selectorFor(isConditional ? CONDITIONS : [], request.head)];
}

/** The method, if the selector is that of an answer which holds for one method alone. */
export function methodIn(selector: Selector): string | undefined {
  return selector.find(([name]) => name === METHOD)?.[1] ?? undefined;
}

/** An answer after which a client logs in or tries again. Any other is the better one to replay. */
export function isSetback(status: number): boolean {
  return status === 401 || status === 408 || status === 429 || status >= 500;
}

/** `near`: it was chosen for another User-Agent, Accept-Encoding or a narrower Accept, and this client can take it. */
export function offlineMatch(
  request: PolicyRequest,
  selector: Selector,
  stored: ResponseHead,
): 'exact' | 'near' | undefined {
  if ((methodIn(selector) ?? request.method) !== request.method) return undefined;
  const differing = selector.filter((field) => field[0] !== METHOD && varyMismatch([field], request.head));
  if (differing.length === 0) return 'exact';
  const { fields } = request.head;
  const canTake = differing.every(([name, value]) => {
    if (name === 'accept') return isWider(fields.get('accept') ?? '*/*', value ?? '*/*', stored.mediaType);
    return name === 'accept-encoding' ? canDecode(fields.get(name) ?? '', stored) : name === 'user-agent';
  });
  return canTake ? 'near' : undefined;
}

/** RFC 9110 §12.5.3 lets a client without Accept-Encoding have any coding, but such clients decode none. */
export function canDecode(accepted: string, { fields }: ResponseHead): boolean {
  const weights = weightsIn(accepted);
  const codings = fields.tokens('content-encoding').filter((coding) => coding !== 'identity');
  if (codings.length === 0) return (weights.get('identity') ?? weights.get('*')) !== 0;
  return codings.every((coding) => (weights.get(coding) ?? weights.get('*') ?? 0) > 0);
}

/** Whether `accepted` takes all that `first` did, and does not refuse what the origin then chose. */
function isWider(accepted: string, first: string, mediaType: string): boolean {
  const weights = weightsIn(accepted);
  const weightOf = (range: string): number | undefined =>
    weights.get(range) ??
    weights.get(range.split(';', 1)[0]!) ??
    weights.get(`${range.split('/', 1)[0]}/*`) ??
    weights.get('*/*');
  return weightOf(mediaType) !== 0 && [...weightsIn(first)].every(([range, weight]) => weight === 0 || weightOf(range));
}

/** RFC 9110 §12.4.2 */
function weightsIn(list: string): Map<string, number> {
  return new Map(
    splitList(list.toLowerCase().replace(/[ \t]/g, '')).map((member) => {
      const [name, weight = '1'] = member.split(';q=');
      return [name!, parseFloat(weight) || 0];
    }),
  );
}
