import type { Logger } from 'pino';
import type { ForwardReason } from '../policy/decision';
import type { Waited } from '../policy/caching/reuse';
import type { CacheRequest, Clock, Reply, Upstream } from './contract';
import type { Crowds } from './locks';
import type { Fleet } from './shared/redis/fleet';
import type { Indexes } from './indexes';
import type { Promotion } from './downloads/promotion';
import type { ResumeSettings } from './downloads/resume';
import type { Store, StoreSettings } from './store/store';
import type { Downloads } from './downloads/downloads';
import type { Variant } from './variant';

export interface CacheSettings extends StoreSettings, ResumeSettings {
  readonly maxObjectSize: number;
  readonly offline: boolean;
  /** How long a request waits for the head of another's response before it goes to the origin itself. */
  readonly crowdTimeout: number;
}

/** One request on its way through the cache. */
export interface Visit {
  readonly request: CacheRequest;
  readonly reply: Reply;
  /** How often it has been sent back to look again. */
  rounds: number;
  /** The response that it last waited for. */
  awaited?: { variant: Variant; how: Waited; reason: ForwardReason };
  /** Why the stored response that it found first turned out to be of no use. */
  setback?: ForwardReason;
  /** Whether the other workers have been asked who deals with the origin for this URL. */
  isClaimed?: boolean;
  /** How often it may still turn to the fleet. */
  fleetTries?: number;
  /** For the next look only. */
  skipsMemory?: boolean;
}

/** The other workers on this cache directory. */
export interface Siblings {
  owns(key: string): boolean;
  /** Takes the visit over: it comes back to look again if this worker gets the URL, or is passed to the one that has it. */
  claim(visit: Visit): void;
}

/** What the steps of the cache share. */
export interface Context {
  readonly store: Store;
  readonly upstream: Upstream;
  readonly downloads: Downloads;
  readonly crowds: Crowds;
  readonly promotion: Promotion;
  readonly indexes: Indexes;
  readonly fleet: Fleet | undefined;
  readonly clock: Clock;
  readonly log: Logger;
  settings(): CacheSettings;
  /** Starts a visit over, because what is stored has changed. */
  lookAgain(visit: Visit): void;
  /** Sends a visit to the origin, whatever is stored and whoever else is asking. */
  fetchAlone(visit: Visit, reason: ForwardReason): void;
}
