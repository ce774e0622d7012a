import type { Logger } from 'pino';
import type { CacheRequest, CacheSettings, Clock, Reply, Upstream } from '../contract';
import type { Download } from '../downloads/download';
import type { Downloads } from '../downloads/downloads';
import type { EntryFilter } from '../entry';
import type { Store } from '../store/store';
import type { Variant } from '../variant';

/** What a shared tier sees of this process's own cache. */
export interface LocalCache {
  readonly store: Store;
  readonly downloads: Downloads;
  readonly upstream: Upstream;
  readonly clock: Clock;
  readonly log: Logger;
  settings(): CacheSettings;
  /** Whether anything is still being fetched or written for the key. */
  isBusyWith(key: string): boolean;
}

export interface Question {
  readonly request: CacheRequest;
  readonly reply: Reply;
  /** What this process has for the URL. */
  readonly known: Variant | undefined;
  /** Whether a newer response would spare the trip to the origin. */
  readonly needsNewer: boolean;
}

/** `answered`: the tier deals with the client. `news`: look again. `nothing`: it is this process's turn. */
export type SharedOutcome = 'answered' | 'news' | 'nothing';

/** Is told what became of one request to the origin. */
export interface Publication {
  stored(download: Download): void;
  /** Only a range of it came, or it is kept only for offline use. Both follow `passed`. */
  storedInPart?(download: Download): void;
  recorded?(download: Download): void;
  refreshed(variant: Variant): void;
  /** The response is not one for others. */
  passed(): void;
}

/** A response that a shared tier has, and this process has not. Nobody has checked who may have it. */
export interface SharedVersion {
  readonly variant: Variant;
  /** Throws if the body is gone or damaged, at the latest before its last chunk. */
  read(): AsyncIterable<Buffer>;
}

/** What this process shares responses with: other workers, Redis or a bucket. Nothing in a tier fails a request. */
export interface SharedTier {
  /** Undefined if there is nothing to ask. */
  ask(question: Question): Promise<SharedOutcome> | undefined;
  /** For a request that has to go to the origin anyway: a copy to validate would spare it the body. */
  askForCopy?(question: Question): Promise<SharedOutcome> | undefined;
  /** Whether the response was read from a bucket for this request. */
  supplied?(request: CacheRequest, variant: Variant): boolean;
  /** The responses for the request's key whose bodies have this SHA-256 once decoded, even if replaced since. */
  findByDigest?(request: CacheRequest, sha256: string): Promise<SharedVersion[]>;
  /** Called before the origin is asked. */
  publication?(request: CacheRequest): Publication;
  /** What to wait for before anything is served, while purges may have been missed. */
  readonly catchingUp?: Promise<void> | undefined;
  /** Whether a stored response may have been purged unseen. */
  distrusts?(variant: Variant): boolean;
  /** Passes on a purge that this process has made. `index` is the request that found an index changed. */
  announce?(filter: EntryFilter, soft: boolean, index?: CacheRequest): Promise<void>;
  /** Passes on a purge, and calls `here` to make it in this process. */
  purge?(filter: EntryFilter, soft: boolean, here: () => Promise<number>): Promise<number>;
  /** Resolves when what has arrived has been shared. */
  settle?(): Promise<void>;
  close?(): Promise<void>;
}

/** The shared tiers, nearest first, asked as one. */
export class SharedTiers {
  readonly tiers: SharedTier[] = [];

  get isEmpty(): boolean {
    return this.tiers.length === 0;
  }

  get catchingUp(): Promise<void> | undefined {
    for (const { catchingUp } of this.tiers) if (catchingUp) return catchingUp;
    return undefined;
  }

  ask(question: Question): Promise<SharedOutcome> | undefined {
    let asking: Promise<SharedOutcome> | undefined;
    for (const tier of this.tiers) asking ??= tier.ask(question);
    return asking;
  }

  askForCopy(question: Question): Promise<SharedOutcome> | undefined {
    let asking: Promise<SharedOutcome> | undefined;
    for (const tier of this.tiers) asking ??= tier.askForCopy?.(question);
    return asking;
  }

  supplied(request: CacheRequest, variant: Variant): boolean {
    return !this.isEmpty && this.tiers.some((tier) => tier.supplied?.(request, variant));
  }

  async findByDigest(request: CacheRequest, sha256: string): Promise<SharedVersion[]> {
    return (await Promise.all(this.tiers.map(async (tier) => tier.findByDigest?.(request, sha256) ?? []))).flat();
  }

  publication(request: CacheRequest): Publication | undefined {
    if (this.isEmpty) return undefined;
    const all = this.tiers.flatMap((tier) => tier.publication?.(request) ?? []);
    return {
      stored: (download) => all.forEach((one) => one.stored(download)),
      storedInPart: (download) => all.forEach((one) => one.storedInPart?.(download)),
      recorded: (download) => all.forEach((one) => one.recorded?.(download)),
      refreshed: (variant) => all.forEach((one) => one.refreshed(variant)),
      passed: () => all.forEach((one) => one.passed()),
    };
  }

  distrusts(variant: Variant): boolean {
    return !this.isEmpty && this.tiers.some((tier) => tier.distrusts?.(variant));
  }

  async announce(filter: EntryFilter, soft: boolean, index?: CacheRequest): Promise<void> {
    await Promise.all(this.tiers.map(async (tier) => tier.announce?.(filter, soft, index)));
  }

  purge(filter: EntryFilter, soft: boolean, here: () => Promise<number>): Promise<number> {
    return this.tiers.reduce((inner, tier) => () => tier.purge?.(filter, soft, inner) ?? inner(), here)();
  }

  async settle(): Promise<void> {
    for (const tier of this.tiers) await tier.settle?.();
  }

  async close(): Promise<void> {
    for (const tier of this.tiers) await tier.close?.();
  }
}
