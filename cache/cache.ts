import type { Logger } from 'pino';
import type { ForwardReason } from '../policy/decision';
import { reuse, reuseOffline } from '../policy/caching/reuse';
import type { Target } from '../http/target';
import { hasValidator } from '../policy/caching/validation';
import { varyMismatch } from '../policy/caching/vary';
import type { CacheSettings, Context, Siblings, Visit } from './context';
import type { CacheRequest, Clock, Reply, Upstream } from './contract';
import { crowdName, Crowds } from './locks';
import { deliver, refuseToForward } from './phases/deliver';
import type { Entry, EntryFilter } from './entry';
import { Fetch } from './fetch';
import type { Fleet } from './shared/redis/fleet';
import { Indexes } from './indexes';
import { Promotion } from './downloads/promotion';
import { resuming } from './downloads/resume';
import { candidates, select } from './selection';
import { confirmAccess, pass, refreshInBackground } from './side-trips';
import type { Store } from './store/store';
import { Downloads } from './downloads/downloads';
import type { Variant } from './variant';

/** The first wait reveals what the URL varies on, the second is for the right variant. */
const MOST_WAITS = 2;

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

/** The way of a request through the cache: look up, then serve, wait, validate or fetch. */
export class Cache implements Context {
  siblings: Siblings | undefined;
  fleet: Fleet | undefined;
  readonly store: Store;
  readonly upstream: Upstream;
  readonly clock: Clock;
  readonly log: Logger;
  readonly settings: () => CacheSettings;
  readonly downloads: Downloads = new Downloads(() => this);
  readonly promotion: Promotion = new Promotion(() => this);
  readonly crowds: Crowds;
  readonly keyOf: (target: Target) => string;
  readonly indexes: Indexes;

  constructor(parts: CacheParts) {
    ({ store: this.store, clock: this.clock, log: this.log, settings: this.settings, keyOf: this.keyOf } = parts);
    this.upstream = resuming(parts.upstream, parts.settings);
    this.crowds = new Crowds(parts.clock);
    this.indexes = new Indexes(this.store, parts.markedStaleBy, (filter) => this.fleet?.announce(filter, true));
    this.store.traffic = {
      isInUse: (key) => this.downloads.has(key),
      purged: (filter, requestedBy) => {
        this.crowds.purged(filter, requestedBy);
        this.downloads.purged(filter, requestedBy);
      },
    };
  }

  /** A hit in memory is answered before this returns. `isClaimed` is for a request that another worker passed here. */
  handle(request: CacheRequest, reply: Reply, isClaimed: boolean = false): void {
    const visit: Visit = { request, reply, rounds: 0, isClaimed };
    const catchingUp = this.fleet?.catchingUp ?? this.indexes.marking(request.key);
    const isCacheable =
      (request.method === 'GET' || request.method === 'HEAD') && !request.upload && !request.ruling.bypass;
    if (isCacheable && catchingUp) void catchingUp.then(() => this.lookAgain(visit));
    else if (isCacheable) this.lookUp(visit);
    else if (this.mayForward(visit, 'cannot be answered from the cache')) pass(this, visit, this.keyOf);
  }

  lookAgain(visit: Visit): void {
    try {
      if (visit.reply.isOpen) this.lookUp(visit);
    } catch (error) {
      visit.reply.problem(error as Error);
    }
  }

  fetchAlone(visit: Visit, reason: ForwardReason): void {
    if (visit.reply.isOpen && this.mayForward(visit, 'is not stored whole')) new Fetch(this, visit, { reason }).send();
  }

  /** Removes the entries that match, here and in the fleet, or with `soft` marks them stale. Counts those here. */
  async purge(filter: EntryFilter, soft: boolean): Promise<number> {
    return (this.fleet ?? this.store).purge(filter, soft);
  }

  /** Resolves when the store holds every response that a client has finished receiving. */
  async settle(): Promise<void> {
    await this.fleet?.settle();
    await this.downloads.settle();
    await this.store.flush();
  }

  async close(): Promise<void> {
    await this.fleet?.close();
    await this.downloads.cancelAll();
    await this.store.close();
  }

  private lookUp(visit: Visit): void {
    const { request, reply } = visit;
    const entry = request.reload === 'skip-memory' || visit.skipsMemory ? undefined : this.store.peek(request.key);
    visit.skipsMemory &&= false;
    const arriving = entry ? undefined : select(request, this.downloads.arriving(request.key));
    if (entry || (arriving && !arriving.record.guarded) || this.isKnownAbsent(request)) {
      return this.consider(visit, entry);
    }
    this.store
      .load(request.key)
      .then((loaded) => (reply.isOpen ? this.consider(visit, loaded) : undefined))
      .catch((error: Error) => reply.problem(error));
  }

  private consider(visit: Visit, entry: Entry | undefined): void {
    const { request } = visit;
    const arriving = this.downloads.arriving(request.key);
    const variant = select(request, arriving, entry?.variants, this.settings().offline);
    if (!variant?.isComplete && !arriving?.length && this.asksOthers(visit, variant ?? entry?.variants[0], !variant))
      return;
    if (!variant) return this.miss(visit, arriving?.[0] ?? entry?.variants[0]);

    const now = this.clock();
    const ttl = Math.ceil(variant.termsUnder(request.ruling).lifetime.seconds - variant.ageAt(now));
    if (this.settings().offline) {
      if (!reuseOffline(request, variant).serve)
        return refuseToForward(visit, 'offline-miss', 'was stored for other credentials');
      return deliver(this, visit, variant, { result: ttl > 0 ? 'hit' : 'stale', reason: 'offline', ttl });
    }
    const awaited = visit.awaited && isSameResponse(visit.awaited.variant, variant) ? visit.awaited : undefined;
    const verdict = reuse(request, variant, now, awaited?.how);
    if (verdict.reason === 'guarded' && request.method === 'GET') {
      if (this.mayForward(visit, 'needs validating'))
        confirmAccess(this, visit, variant, candidates(request, arriving, entry?.variants));
      return;
    }
    if (!verdict.serve) return this.forward(visit, verdict.reason, variant);
    if (this.fleet?.distrusts(variant)) return this.forward(visit, 'stale', variant);
    if (awaited) {
      const result = awaited.variant.isComplete ? 'revalidated' : 'miss';
      return deliver(this, visit, variant, { result, reason: awaited.reason, collapsed: true, ttl });
    }
    if (verdict.reason === 'stale-while-revalidate') {
      if (!variant.isComplete) return this.forward(visit, 'stale', variant);
      refreshInBackground(this, request, variant, crowdName(request, variant));
    }
    deliver(this, visit, variant, {
      result: verdict.reason === 'fresh' ? 'hit' : 'stale',
      reason: verdict.reason,
      ttl,
    });
  }

  /** `sibling` is a variant of the same URL, which tells what the URL varies on. */
  private miss(visit: Visit, sibling: Variant | undefined): void {
    const varyField = sibling && varyMismatch(sibling.record.selector, visit.request.head);
    if (!this.mayForward(visit, varyField ? `is stored only for another ${varyField}` : 'is not in the cache')) return;
    const reason = visit.setback ?? (varyField ? 'vary-miss' : sibling ? 'partial' : 'uri-miss');
    const crowd = this.joinOrLead(visit, sibling, false);
    if (crowd !== null) new Fetch(this, visit, { reason, varyField, crowd }).send();
  }

  private forward(visit: Visit, reason: ForwardReason, stored: Variant): void {
    if (reason !== 'guarded' && this.asksOthers(visit, stored, reason === 'stale')) return;
    if (!this.mayForward(visit, 'needs validating')) return;
    const crowd = this.joinOrLead(visit, stored, hasValidator(stored.head));
    if (crowd !== null) new Fetch(this, visit, { reason, stored, crowd }).send();
  }

  /** Before the origin come the other workers and then, if `needsNewer`, the fleet. True if one has taken the visit. */
  private asksOthers(visit: Visit, known: Variant | undefined, needsNewer: boolean): boolean {
    const { siblings, fleet } = this;
    const { request } = visit;
    if (!(siblings ?? fleet) || !mayShare(request) || this.settings().offline || this.crowds.remembered(request.key))
      return false;
    if (siblings && !visit.isClaimed && !siblings.owns(request.key)) {
      visit.isClaimed = true;
      siblings.claim(visit);
      return true;
    }
    const tries = visit.fleetTries ?? MOST_WAITS;
    if (!needsNewer || !fleet?.isUsable || tries === 0 || this.crowds.find(crowdName(request, known))) return false;
    void fleet.consult(request, known).then((isTaken) => {
      visit.fleetTries = isTaken ? tries - 1 : 0;
      this.lookAgain(visit);
    });
    return true;
  }

  /** Null if the visit now waits for another's request; otherwise the name under which others may wait for it. */
  private joinOrLead(visit: Visit, sibling: Variant | undefined, canValidate: boolean): string | undefined | null {
    const { head, key } = visit.request;
    // A response that went stale on arrival and has no validator would only make the crowd queue up.
    const isHopeless =
      visit.awaited !== undefined &&
      !canValidate &&
      sibling !== undefined &&
      !varyMismatch(sibling.record.selector, head);
    if (!mayShare(visit.request) || isHopeless || visit.rounds >= MOST_WAITS || this.crowds.remembered(key)) {
      return undefined;
    }
    const name = crowdName(visit.request, sibling);
    const flight = this.crowds.find(name);
    if (!flight) return name;
    visit.rounds++;
    flight.join(visit, this.settings().crowdTimeout, (waiter) => {
      waiter.rounds = MOST_WAITS;
      this.lookAgain(waiter);
    });
    return null;
  }

  private mayForward(visit: Visit, why: string): boolean {
    const { offline } = this.settings();
    if (!offline && !visit.request.head.control.onlyIfCached) return true;
    refuseToForward(visit, offline ? 'offline-miss' : 'only-if-cached', why);
    return false;
  }

  private isKnownAbsent({ key, head }: CacheRequest): boolean {
    return this.crowds.remembered(key)?.isAbsent === true && !this.settings().offline && !head.control.onlyIfCached;
  }
}

function isSameResponse({ record: a }: Variant, { record: b }: Variant): boolean {
  return a.lineage === b.lineage && a.receivedAt === b.receivedAt;
}

/** Whether the request can make do with the answer to another's. */
function mayShare({ method, head: { control }, reload }: CacheRequest): boolean {
  return method === 'GET' && !control.noCache && !control.noStore && reload !== 'full';
}
