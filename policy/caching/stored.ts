import type { Lifetime } from './freshness';
import type { ResponseHead } from './response';
import type { Rule, Ruling } from '../rules/ruling';

/** Whose a stored response is. Part of the store format: see docs/store.md before changing it. */
export interface Audience {
  /** Without this, only a list of known credentials was looked for, so nobody knows who fetched it. */
  readonly classified?: boolean;
  /** The fingerprint of the credentials that it was fetched with. */
  readonly credentials?: string;
  /** None of the fields behind `credentials` is a known credential. */
  readonly unrecognised?: boolean;
  /** Fetched with credentials and kept through a rule. It stays guarded when the rule is gone. */
  readonly guarded?: boolean;
  /** Further credentials for which the origin has confirmed the same bytes. */
  readonly accepted?: readonly string[];
}

/** What policy needs to know about a stored response. */
export interface StoredResponse {
  readonly head: ResponseHead;
  readonly audience: Audience;
  readonly isComplete: boolean;
  /** In seconds. */
  ageAt(now: number): number;
  termsUnder(ruling: Ruling): Terms;
}

/** The conditions of reuse that stay the same from request to request. */
export interface Terms {
  readonly lifetime: Lifetime;
  readonly rule: Rule | undefined;
  /** Whether the rule grants more than the origin did. */
  readonly isExtended: boolean;
  readonly validateAlways: 'no-cache' | 'rule' | undefined;
  readonly immutable: boolean;
  /** Kept through a rule, and not known to be anonymous: the origin has to confirm it for each client. */
  readonly guarded: boolean;
  readonly forbidsStale: boolean;
}
