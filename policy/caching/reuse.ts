import type { ForwardReason, ServeReason } from '../decision';
import { freshnessLifetime, originLifetime } from './freshness';
import { failsPrecondition } from './preconditions';
import type { PolicyRequest } from './request';
import type { ResponseHead } from './response';
import type { Ruling } from '../rules/ruling';
import { isGuarded, isOwner, mayHave, mayHaveStale, needsEvidence } from '../sharing/audience';
import type { Audience, StoredResponse, Terms } from './stored';

type Reuse = { serve: true; reason: ServeReason } | { serve: false; reason: ForwardReason };

/** How the client came by the response, if it waited for another client's request. */
export type Waited = 'fetched' | 'validated' | undefined;

const FRESH: Reuse = { serve: true, reason: 'fresh' };

interface Marks extends Audience {
  readonly expired?: boolean;
  readonly cookieOwner?: string;
}

export function termsOf(head: ResponseHead, marks: Marks, ruling: Ruling): Terms {
  const { control } = head;
  const rule = ruling.treatmentOf(head).lifetime;
  const lifetime = freshnessLifetime(head, rule);
  const overruled = lifetime.source === 'rule' && (rule?.ttl ?? rule?.minTtl ?? rule?.immutable) !== undefined;
  const noCache = control.noCache === true && !overruled;
  // The cookie itself may have been withheld from the store. A missing artifact may be published at any moment.
  const forbidsGuess =
    marks.cookieOwner !== undefined || ruling.isLocal || (head.status >= 400 && ruling.speaksOfLifetime);
  return {
    lifetime:
      marks.expired || (forbidsGuess && lifetime.source === 'heuristic') ? { seconds: 0, source: 'none' } : lifetime,
    rule,
    isExtended: overruled && (control.noCache === true || lifetime.seconds > originLifetime(head).seconds),
    validateAlways: rule?.validate ? 'rule' : noCache ? 'no-cache' : undefined,
    immutable: rule?.immutable ?? control.immutable,
    guarded: isGuarded(head, marks, ruling),
    // RFC 9111 §4.2.4; s-maxage implies proxy-revalidate (§5.2.2.10).
    forbidsStale:
      control.noCache === true || control.mustRevalidate || control.proxyRevalidate || control.sMaxAge !== undefined,
  };
}

/** RFC 9111 §4: may this stored response answer the request without asking the origin? */
export function reuse(request: PolicyRequest, stored: StoredResponse, now: number, waited?: Waited): Reuse {
  const { control, isPlain } = request.head;
  const terms = stored.termsUnder(request.ruling);
  if (control.noStore || request.reload === 'full') return forward('reload');
  if (waited === 'validated') return FRESH;
  if (terms.validateAlways) return forward(terms.validateAlways);
  if (control.noCache || request.reload === 'validate' || (request.reload === 'complete' && !stored.isComplete)) {
    return forward('request');
  }

  const age = stored.ageAt(now);
  const remaining = terms.lifetime.seconds - age;
  const fresh = remaining > 0;
  // RFC 8246: a reload leaves a fresh immutable response alone.
  const tooOld = control.maxAge !== undefined && (age > control.maxAge || control.maxAge === 0);
  if (tooOld && !(fresh && (terms.immutable || waited))) return forward(fresh ? 'request' : 'stale');
  if (control.minFresh !== undefined && remaining < control.minFresh) return forward(fresh ? 'request' : 'stale');
  // The client may know a newer version than this one, and only the origin can tell.
  if (!isPlain && stored.head.status < 300 && failsPrecondition(control, stored.head)) return forward('precondition');
  if (needsEvidence(request, stored, terms) && !(fresh && waited && isOwner(request, stored.audience))) {
    return forward(fresh ? 'guarded' : 'stale');
  }
  if (fresh) {
    return terms.lifetime.source === 'heuristic' && !mayHave(request, stored) ? forward('credentials') : FRESH;
  }

  if (!terms.forbidsStale && mayHaveStale(request, stored, terms)) {
    if (-remaining <= (control.maxStale ?? -1)) {
      return { serve: true, reason: 'max-stale' };
    }
    if (-remaining < (stored.head.control.staleWhileRevalidate ?? 0)) {
      return { serve: true, reason: 'stale-while-revalidate' };
    }
  }
  return forward('stale');
}

/** RFC 9111 §4.2.4 and RFC 5861 §4: may the stored response stand in for an error or for no answer at all? */
export function reuseOnFailure(
  request: PolicyRequest,
  stored: StoredResponse,
  now: number,
  failure: 'error' | 'unreachable',
): ServeReason | undefined {
  const { control } = request.head;
  const terms = stored.termsUnder(request.ruling);
  const staleness = stored.ageAt(now) - terms.lifetime.seconds;
  if (needsEvidence(request, stored, terms) || !mayHaveStale(request, stored, terms)) return;
  if (terms.validateAlways || !stored.isComplete) return;
  if (control.noCache || control.noStore || request.reload === 'full' || request.ruling.isLocal) return;
  if ((terms.forbidsStale && staleness >= 0) || failsPrecondition(control, stored.head)) return;
  const allowance = control.staleIfError ?? stored.head.control.staleIfError;
  if (allowance !== undefined) return staleness <= allowance ? 'stale-if-error' : undefined;
  // §5.2.1.1: a client that limits the age does not want a stale response.
  const limited = (control.maxAge ?? control.minFresh ?? control.maxStale) !== undefined;
  return failure === 'unreachable' && !limited ? 'origin-unreachable' : undefined;
}

function forward(reason: ForwardReason): Reuse {
  return { serve: false, reason };
}
