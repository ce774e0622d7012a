import type { NotStoredReason } from '../decision';
import { allowsHeuristic, freshnessLifetime } from './freshness';
import type { PolicyRequest } from './request';
import { isRedirect, type ResponseHead } from './response';
import { hasValidator } from './validation';

type Storability = { store: true } | { store: false; reason: NotStoredReason };

/** Statuses that answer one request's conditions or credentials. RFC 6585 forbids storing the last four. */
const NEVER_STORED = new Set([304, 401, 407, 412, 416, 428, 429, 431, 511]);

const PASSING = new Set<NotStoredReason>([
  'method',
  'request-no-store',
  'purged',
  'superseded',
  'no-room',
  'store-failing',
]);

/** The final statuses of RFC 9110 §15, for `must-understand`. */
function isUnderstood(status: number): boolean {
  const within = (low: number, high: number): boolean => status >= low && status <= high;
  return within(200, 206) || within(300, 304) || within(307, 308) || within(400, 417) || within(500, 505);
}

/** RFC 9111 §3: may a shared cache keep this response, and is it worth keeping? */
export function storability(request: PolicyRequest, response: ResponseHead): Storability {
  const reason = refusal(request, response);
  return reason ? { store: false, reason } : { store: true };
}

/** False for reasons that lie with one request or one moment, and say nothing about the next response for the URL. */
export function isLasting(reason: NotStoredReason): boolean {
  return !PASSING.has(reason);
}

function refusal(request: PolicyRequest, response: ResponseHead): NotStoredReason | undefined {
  const { status, control } = response;
  const { lifetime: rule, bypass, deny } = request.ruling.treatmentOf(response);
  if (response.provenance.doubt !== undefined) return 'framing';
  if (request.method !== 'GET') return 'method';
  if (bypass ?? deny) return 'bypass';
  if (request.head.control.noStore) return 'request-no-store';
  if (NEVER_STORED.has(status) || status > 599 || (control.mustUnderstand && !isUnderstood(status))) return 'status';
  // §5.2.2.3: a cache that understands the status ignores the no-store that comes with must-understand.
  if (control.noStore && !control.mustUnderstand) return 'no-store';
  if (control.isPrivate === true) return 'private';
  if (control.vary === '*') return 'vary-star';
  if (isRedirect(status) && request.ruling.followRedirects) return 'redirect';
  if (status === 206 && !response.contentRange) return 'unusable-range';
  if (response.mediaType === 'text/event-stream') return 'event-stream';
  // §3.5. Under a rule the response is kept, and the origin is asked about each client that wants it.
  const shared = control.okPublic || control.mustRevalidate || control.sMaxAge !== undefined;
  if (request.head.fields.has('authorization') && !shared && !rule) return 'authorization';

  const { seconds, source } = freshnessLifetime(response, rule);
  if (source === 'none' && !allowsHeuristic(response)) return 'status';
  const servesStale = Boolean(control.staleWhileRevalidate) || Boolean(control.staleIfError);
  const reusable = (seconds > 0 || servesStale) && control.noCache !== true;
  return reusable || hasValidator(response) || rule ? undefined : 'no-lifetime';
}
