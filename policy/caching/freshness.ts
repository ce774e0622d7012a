import { isSetCookie } from '../sharing/credentials';
import type { ResponseHead } from './response';
import type { Rule } from '../rules/ruling';

/** RFC 9110 §15.1 */
const HEURISTICALLY_CACHEABLE = new Set([200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501]);
/** RFC 9111 §4.2.2 names a tenth of the time since the last change. */
const HEURISTIC_FRACTION = 0.1;
const LONGEST_HEURISTIC = 24 * 3600;
/** An error's Last-Modified is that of the error page, and says nothing of when the file will be there. */
const LONGEST_HEURISTIC_FOR_ERRORS = 60;
const IMMUTABLE_LIFETIME = 365 * 24 * 3600;

export interface Lifetime {
  readonly seconds: number;
  readonly source: 's-maxage' | 'max-age' | 'expires' | 'heuristic' | 'rule' | 'none';
}

export function allowsHeuristic(response: ResponseHead): boolean {
  return response.control.okPublic || HEURISTICALLY_CACHEABLE.has(response.status);
}

/** RFC 9111 §4.2.1, then what the operator's rule makes of it. */
export function freshnessLifetime(response: ResponseHead, rule: Rule | undefined): Lifetime {
  const own = originLifetime(response);
  if (!rule) return own;
  const set = rule.ttl === undefined ? (rule.immutable ? IMMUTABLE_LIFETIME : undefined) : rule.ttl / 1000;
  const bounded = Math.min(Math.max(set ?? own.seconds, (rule.minTtl ?? 0) / 1000), (rule.maxTtl ?? Infinity) / 1000);
  return set === undefined && bounded === own.seconds ? own : { seconds: bounded, source: 'rule' };
}

export function originLifetime(response: ResponseHead): Lifetime {
  const { sMaxAge, maxAge, expires, lastModified, date = response.receivedAt } = response.control;
  if (sMaxAge !== undefined) return { seconds: sMaxAge, source: 's-maxage' };
  if (maxAge !== undefined) return { seconds: maxAge, source: 'max-age' };
  if (expires !== undefined) return { seconds: Math.max(0, (expires - date) / 1000), source: 'expires' };
  // A response that sets a cookie is likely to be personal, so it gets no time that the origin did not grant.
  if (lastModified === undefined || !allowsHeuristic(response) || response.fields.names.some(isSetCookie)) {
    return { seconds: 0, source: 'none' };
  }
  const guess = Math.floor((Math.max(0, date - lastModified) / 1000) * HEURISTIC_FRACTION);
  const longest = response.status < 400 ? LONGEST_HEURISTIC : LONGEST_HEURISTIC_FOR_ERRORS;
  return { seconds: Math.min(guess, longest), source: 'heuristic' };
}

/** RFC 9111 §4.2.3: the age in seconds that the response had on arrival. */
export function initialAge(response: ResponseHead, requestedAt: number): number {
  const { date = response.receivedAt, age = 0 } = response.control;
  // Date has whole seconds, so a fraction of apparent age is rounding, not age.
  const apparentAge = Math.floor((response.receivedAt - date) / 1000);
  return Math.max(0, apparentAge, age + (response.receivedAt - requestedAt) / 1000);
}
