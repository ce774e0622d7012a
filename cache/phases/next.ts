import type { Fields } from '../../http/fields';
import type { Problem } from '../../http/problem';
import type { Decision, ForwardReason } from '../../policy/decision';
import type { Awaited, Failure } from '../locks';
import type { Variant } from '../variant';
import type { Answer } from './forward';

/** What a request may still try before it goes to the origin by itself. This bounds every loop among the phases. */
export interface Tries {
  /** One for the other workers, and two for the fleet as for `waits`. */
  readonly asks: number;
  /** The first wait reveals what the URL varies on, and the second is for the right variant. */
  readonly waits: number;
  /** Why the first stored body that it found was of no use. There is no third. */
  readonly unusable?: ForwardReason;
}

export const ALL_TRIES: Tries = { asks: 3, waits: 2 };

/** Why a request needs the origin. */
export interface Miss {
  readonly reason: ForwardReason;
  /** The response to validate. */
  readonly stale?: Variant;
  readonly varyField?: string;
  /** The name under which others may wait for the answer. */
  readonly lock?: string;
  /** The origin's first answer was of no use, so the client gets this one as it comes. */
  readonly isLast?: boolean;
  /** No client waits for it. */
  readonly isBackground?: boolean;
}

export type Next =
  | { phase: 'look-up'; tries: Tries; awaited?: Awaited }
  | { phase: 'ask-shared'; known: Variant | undefined; needsNewer: boolean; tries: Tries; otherwise: Next }
  | { phase: 'wait'; miss: Miss; known: Variant | undefined; tries: Tries }
  | { phase: 'confirm'; candidates: readonly Variant[] }
  | { phase: 'validate'; miss: Miss; stale: Variant }
  | { phase: 'fetch'; miss: Miss }
  | { phase: 'receive'; miss: Miss; answer: Answer }
  | { phase: 'fail'; miss: Miss; failure: Failure }
  /** `cause` is the failure of a local server, which is asked even offline. */
  | { phase: 'replay'; tries: Tries; cause?: Problem }
  | { phase: 'refuse'; reason: 'only-if-cached' | 'offline-miss'; why: string; cause?: Problem }
  /** `own` are fields from the origin that only this client may see. After the origin, there are no `tries`. */
  | { phase: 'deliver'; variant: Variant; decision: Decision; own?: Fields; tries?: Tries }
  | { phase: 'pass' };

export type At<Phase extends Next['phase']> = Extract<Next, { phase: Phase }>;

/** What a phase returns: the next one, now or later. Undefined once the request needs no further phase. */
export type Step = Next | undefined | Promise<Next | undefined>;
