import type { Logger } from 'pino';
import type { Target } from '../http/target';
import { RequestHead } from '../policy/caching/request';
import { unconditionalFields } from '../policy/caching/validation';
import { type CacheRequest, type CacheSettings, type Clock, NOBODY, type Reply, type Upstream } from './contract';
import { Downloads } from './downloads/downloads';
import { Promotion } from './downloads/promotion';
import { resuming } from './downloads/resume';
import type { EntryFilter } from './entry';
import { Indexes } from './indexes';
import { CacheLocks, lockName } from './locks';
import { askShared } from './phases/ask-shared';
import { confirm } from './phases/confirm';
import { deliver } from './phases/deliver';
import { fail } from './phases/fail';
import { fetch } from './phases/fetch';
import { lookUp } from './phases/look-up';
import { ALL_TRIES, type Next, type Step } from './phases/next';
import { pass } from './phases/pass';
import { receive } from './phases/receive';
import { refusalToForward, refuse } from './phases/refuse';
import { replay } from './phases/replay';
import { validate } from './phases/validate';
import { wait } from './phases/wait';
import { SharedTiers } from './shared/tiers';
import type { Store } from './store/store';
import type { Variant } from './variant';

const LOOK_UP: Next = { phase: 'look-up', tries: ALL_TRIES };
const REPLAY: Next = { phase: 'replay', tries: ALL_TRIES };

interface CacheParts {
  readonly store: Store;
  readonly upstream: Upstream;
  readonly clock: Clock;
  readonly log: Logger;
  settings(): CacheSettings;
  /** The key under which a GET of the target is stored. */
  keyOf(target: Target): string;
  /** The prefixes of the keys that go stale when the target's content changes. */
  markedStaleBy(target: Target): string[];
}

/** The way of a request through the cache. docs/architecture.md has a chart of the phases. */
export class Cache {
  readonly store: Store;
  readonly upstream: Upstream;
  /** The way to origins without resuming, for a fetcher that resumes by itself. */
  readonly origins: Upstream;
  readonly clock: Clock;
  readonly log: Logger;
  readonly settings: () => CacheSettings;
  readonly downloads: Downloads;
  readonly promotion: Promotion;
  readonly locks: CacheLocks;
  readonly indexes: Indexes;
  readonly shared = new SharedTiers();
  /** Protocols put their own ways upstream here, for the requests that name one. */
  readonly fetchers = new Map<string, Upstream>();

  constructor(private readonly parts: CacheParts) {
    ({ store: this.store, clock: this.clock, log: this.log, settings: this.settings } = parts);
    this.origins = parts.upstream;
    const direct = resuming(parts.upstream, parts.settings);
    this.upstream = {
      send: (request, sink) =>
        (request.fetcher ? this.fetchers.get(request.fetcher.name)! : direct).send(request, sink),
    };
    this.downloads = new Downloads({ ...parts, upstream: this.upstream });
    this.promotion = new Promotion(this.downloads, this.store, this.settings);
    this.locks = new CacheLocks(parts.clock);
    this.indexes = new Indexes(
      this.store,
      [this.locks, this.downloads],
      this.clock,
      parts.markedStaleBy,
      (filter, index) => this.shared.announce(filter, true, index),
    );
    this.store.traffic = {
      isInUse: (key) => this.downloads.has(key),
      purged: (filter, requestedBy) => {
        this.locks.purged(filter, requestedBy);
        this.downloads.purged(filter, requestedBy);
      },
    };
  }

  /** Never throws. A hit in memory is answered before this returns. `asIfOffline` is for an origin that has failed. */
  handle(request: CacheRequest, reply: Reply, asIfOffline: boolean = false): void {
    const isOffline = asIfOffline || (this.settings().offline && !request.ruling.isLocal);
    if ((request.method !== 'GET' && request.method !== 'HEAD') || request.upload || request.ruling.bypass) {
      const refusal = refusalToForward(request, isOffline, 'cannot be answered from the cache');
      return this.run(request, reply, refusal ?? { phase: 'pass' });
    }
    const purging = this.shared.catchingUp;
    const first = isOffline ? REPLAY : LOOK_UP;
    this.run(request, reply, purging ? purging.then(() => first) : first);
  }

  // prettier-ignore
  private enter(next: Next, request: CacheRequest, reply: Reply): Step {
    switch (next.phase) {
      case 'look-up':    return lookUp(this, request, next);
      case 'ask-shared': return askShared(this, request, reply, next);
      case 'wait':       return wait(this.locks, this.settings().crowdTimeout, request, reply, next);
      case 'confirm':    return confirm(this, this.downloads, request, reply, next);
      case 'validate':   return validate(this, this.downloads, request, reply, next);
      case 'fetch':      return fetch(this, request, reply, next);
      case 'receive':    return receive(this, request, reply, next);
      case 'fail':       return fail(request, reply, next, this.clock(), this.settings().offline);
      case 'replay':     return replay(this, request, next);
      case 'refuse':     return refuse(request, reply, next);
      case 'pass':       return pass(this, request, reply);
      case 'deliver':
        if (next.decision.reason === 'stale-while-revalidate') this.revalidate(request, next.variant);
        return deliver(this, request, reply, next);
    }
  }

  private run(request: CacheRequest, reply: Reply, first: Step): void {
    try {
      let step = first;
      while (step && 'phase' in step) {
        // Others may wait for an answer whose own client has left.
        const isNeeded = reply.isOpen || step.phase === 'receive' || ('miss' in step && step.miss.isBackground);
        step = isNeeded ? this.enter(step, request, reply) : undefined;
      }
      step?.then(
        (next) => this.run(request, reply, next),
        (error: Error) => reply.problem(error),
      );
    } catch (error) {
      reply.problem(error as Error);
    }
  }

  /** RFC 5861 §3: validates a stale response while its client is served from it. */
  private revalidate(asked: CacheRequest, stale: Variant): void {
    const lock = lockName(asked, stale);
    if (this.locks.find(asked.key, lock) || asked.head.control.onlyIfCached) return;
    const head = new RequestHead(unconditionalFields(asked.head.fields), this.clock());
    const miss = { reason: 'stale', stale, lock, isBackground: true } as const;
    this.run({ ...asked, method: 'GET', head }, NOBODY, { phase: 'validate', miss, stale });
  }

  /** RFC 9111 §4.4 */
  invalidate(targets: readonly Target[], key: string): void {
    for (const url of new Set([key, ...targets.map(this.parts.keyOf)])) {
      this.store.invalidate(url);
      void this.shared.announce({ url }, false);
    }
  }

  /** Removes the entries that match, here and in the shared tiers, or with `soft` marks them stale. Counts those here. */
  async purge(filter: EntryFilter, soft: boolean): Promise<number> {
    this.store.requireWritable();
    return this.shared.purge(filter, soft, () => this.store.purge(filter, soft));
  }

  isBusyWith(key: string): boolean {
    return this.locks.has(key) || this.downloads.isFilling(key) || this.store.isBusyWith(key);
  }

  /** Resolves when the store holds every response that a client has finished receiving. */
  async settle(): Promise<void> {
    await this.shared.settle();
    await this.downloads.settle();
    await this.indexes.settle();
    await this.store.flush();
  }

  async close(): Promise<void> {
    await this.shared.close();
    await this.downloads.cancelAll();
    await this.store.close();
  }
}
