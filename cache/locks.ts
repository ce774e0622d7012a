import { BoundedMap } from '../collections/bounded-map';
import { BusyMap } from '../collections/busy-map';
import type { Problem } from '../http/problem';
import { answersConditions } from '../policy/caching/offline';
import { isLasting } from '../policy/caching/storability';
import type { ForwardReason, NotStoredReason } from '../policy/decision';
import type { CacheRequest, Clock } from './contract';
import { type EntryFilter, matchesFilter } from './entry';
import type { Variant } from './variant';

/** How long a URL whose answer could not be shared is remembered, in milliseconds. */
const HIT_FOR_PASS = 60_000;
const LONGEST_REMEMBERED = 2048;
const MOST_OVERTAKING = 32;

/** The response that another's request has stored or validated. */
export interface Awaited {
  readonly variant: Variant;
  readonly reason: ForwardReason;
  /** The origin has just vouched for it, to a request like the waiter's own. */
  readonly isValidated: boolean;
}

/** The origin gave an error status, or no answer. After a purge, nothing stored may stand in for it. */
export type Failure = ({ status: number } | { problem: Problem }) & { isPurged: boolean };

/** What those who waited are told. `unshareable` sends each of them to the origin by itself. */
export type Outcome = Awaited | Failure | 'look-again' | 'unshareable';

/** A request that is on its way to the origin, and those that wait for the head of its response. */
export class CacheLock {
  /** A purge has overtaken it, so its response must not be stored. */
  isPurged = false;
  /** An index has changed since it left, so its response must not count as fresh. */
  isMarkedStale = false;
  /** The responses for its key that have come since it left. */
  overtakenBy: Variant[] | undefined;
  /** Called when the last waiter has left. */
  onDeserted: (() => void) | undefined;
  private waiters: Set<(outcome: Outcome) => void> | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    readonly request: CacheRequest,
    /** The name under which others can wait for it. */
    readonly name: string | undefined,
    readonly requestedAt: number,
  ) {}

  get hasWaiters(): boolean {
    return this.waiters !== undefined && this.waiters.size > 0;
  }

  /** Returns how to stop waiting. Nobody waits for longer than `timeout` milliseconds. */
  wait(waiter: (outcome: Outcome) => void, timeout: number): () => void {
    (this.waiters ??= new Set()).add(waiter);
    this.timer ??= setTimeout(() => {
      this.wake('unshareable');
      this.onDeserted?.();
    }, timeout);
    return () => void (this.waiters?.delete(waiter) && !this.hasWaiters && this.onDeserted?.());
  }

  wake(outcome: Outcome): void {
    const { waiters } = this;
    if (!waiters) return;
    clearTimeout(this.timer);
    this.waiters = this.timer = undefined;
    for (const waiter of waiters) waiter(outcome);
  }
}

/** Collapsed forwarding: lets concurrent requests for the same thing share one trip to the origin. */
export class CacheLocks {
  private readonly byKey = new BusyMap<string, CacheLock[]>();
  private readonly unshareable = new BoundedMap<string, { until: number; isAbsent: boolean }>(20_000);
  private sweptAt = 0;

  constructor(private readonly clock: Clock) {}

  has(key: string): boolean {
    return this.byKey.has(key);
  }

  find(key: string, name: string): CacheLock | undefined {
    return this.byKey.get(key)?.find((lock) => lock.name === name && !lock.isPurged && !lock.isMarkedStale);
  }

  take(request: CacheRequest, name: string | undefined): CacheLock {
    const lock = new CacheLock(request, name, this.clock());
    const others = this.byKey.get(request.key);
    if (others) others.push(lock);
    else this.byKey.set(request.key, [lock]);
    return lock;
  }

  /** Only the first release of a lock counts. */
  release(lock: CacheLock, outcome: Outcome): void {
    const { key } = lock.request;
    const all = this.byKey.get(key);
    const index = all?.indexOf(lock) ?? -1;
    if (index < 0) return;
    if (all!.length === 1) this.byKey.delete(key);
    else all!.splice(index, 1);
    lock.onDeserted = undefined;
    lock.wake(outcome);
  }

  /** Tells the requests that are still under way for the key of a response that has come before theirs. */
  stored(key: string, variant: Variant): void {
    if (this.unshareable.size > 0) this.unshareable.delete(key);
    for (const lock of this.byKey.get(key) ?? []) {
      lock.overtakenBy = [variant, ...(lock.overtakenBy ?? [])].slice(0, MOST_OVERTAKING);
    }
  }

  /** `isAbsent` says that the store has nothing for the key either, which saves asking it. */
  rememberUnshareable(key: string, isAbsent: boolean): void {
    if (key.length > LONGEST_REMEMBERED || this.remembered(key)) return;
    const now = this.clock();
    if (Math.abs(now - this.sweptAt) > HIT_FOR_PASS) {
      this.sweptAt = now;
      for (const marked of this.unshareable.keys()) if (!this.remembered(marked)) this.unshareable.delete(marked);
    }
    this.unshareable.set(key, { until: now + HIT_FOR_PASS, isAbsent });
  }

  remembered(key: string): { isAbsent: boolean } | undefined {
    const mark = this.unshareable.get(key);
    const left = mark ? mark.until - this.clock() : 0;
    return left > 0 && left <= HIT_FOR_PASS ? mark : undefined;
  }

  /** Whether the request can make do with the answer to another's. */
  mayCollapse({ method, head: { control }, reload, key }: CacheRequest): boolean {
    return method === 'GET' && !control.noCache && !control.noStore && reload !== 'full' && !this.remembered(key);
  }

  markStale(covers: (key: string) => boolean): void {
    for (const lock of this.byKey.values().flat()) lock.isMarkedStale ||= covers(lock.request.key);
  }

  purged(filter: EntryFilter, requestedBy: number): void {
    for (const lock of 'url' in filter ? (this.byKey.get(filter.url) ?? []) : this.byKey.values().flat()) {
      if (lock.requestedAt <= requestedBy && matchesFilter(filter, lock.request.key)) lock.isPurged = true;
    }
  }
}

/** Requests with the same name can share a response. `known` is a variant that tells what the URL varies on. */
export function lockName({ key, head, fetcher }: CacheRequest, known: Variant | undefined): string {
  const name = fetcher?.lock === undefined ? key : `${key} ${fetcher.lock}`;
  const selector = known?.record.selector;
  return selector?.length ? name + JSON.stringify(selector.map(([field]) => head.varyValue(field))) : name;
}

/** Whether the next client's answer will not be stored either. A refusal or a 304 says nothing of that. */
export function isUnshareable(notStored: NotStoredReason, status: number): boolean {
  return isLasting(notStored) && status !== 401 && status !== 403 && !answersConditions(status);
}
