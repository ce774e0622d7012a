import { NO_FLOW } from '../copier/contract';
import { BoundedMap } from '../collections/bounded-map';
import { BusyMap } from '../collections/busy-map';
import type { Visit } from './context';
import type { CacheRequest, Clock } from './contract';
import { type EntryFilter, matchesFilter } from './entry';
import type { Variant } from './variant';

/** How long a URL whose answer could not be shared is remembered, in milliseconds. */
const UNSHAREABLE_FOR = 60_000;

/** A request that is on its way to the origin, and those that wait for the head of its response. */
export class Flight {
  /** A purge has overtaken it, so its response must not be stored. */
  isPurged = false;
  /** The responses for its key that have come since it left. */
  overtakenBy: Variant[] | undefined;
  /** Called when the last waiter has left. */
  onDeserted: (() => void) | undefined;
  private waiters: Set<Visit> | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    readonly key: string,
    /** The name under which others can join it. */
    readonly name: string | undefined,
    readonly requestedAt: number,
  ) {}

  get hasWaiters(): boolean {
    return this.waiters !== undefined && this.waiters.size > 0;
  }

  join(visit: Visit, timeout: number, giveUp: (visit: Visit) => void): void {
    (this.waiters ??= new Set()).add(visit);
    this.timer ??= setTimeout(() => {
      this.takeWaiters().forEach(giveUp);
      this.onDeserted?.();
    }, timeout);
    const abort = (): void => {
      if (this.waiters?.delete(visit) && !this.hasWaiters) this.onDeserted?.();
    };
    visit.reply.start({ ...NO_FLOW, abort });
  }

  takeWaiters(): Visit[] {
    if (!this.waiters) return [];
    const waiters = [...this.waiters];
    clearTimeout(this.timer);
    this.waiters = this.timer = undefined;
    return waiters;
  }
}

/** Lets concurrent requests for the same thing share one trip to the origin. */
export class Crowds {
  private readonly flights = new BusyMap<string, Flight[]>();
  private readonly joinable = new Map<string, Flight>();
  private readonly unshareable = new BoundedMap<string, { until: number; isAbsent: boolean }>(20_000);

  constructor(private readonly clock: Clock) {}

  find(name: string): Flight | undefined {
    return this.joinable.get(name);
  }

  keysInFlight(): Set<string> {
    return new Set(this.flights.values().map(([flight]) => flight!.key));
  }

  /** Tells the requests that are still under way for the key of a response that has come before theirs. */
  arrived(key: string, variant: Variant): void {
    for (const flight of this.flights.get(key) ?? [])
      flight.overtakenBy = [variant, ...(flight.overtakenBy ?? [])].slice(0, 32);
  }

  takeOff(key: string, name: string | undefined): Flight {
    const flight = new Flight(key, name, this.clock());
    const others = this.flights.get(key);
    if (others) others.push(flight);
    else this.flights.set(key, [flight]);
    if (name !== undefined) this.joinable.set(name, flight);
    return flight;
  }

  /** Ends the flight and returns its waiters. */
  land(flight: Flight): Visit[] {
    const others = this.flights.get(flight.key)?.filter((other) => other !== flight);
    if (others?.length) this.flights.set(flight.key, others);
    else this.flights.delete(flight.key);
    this.close(flight);
    return flight.takeWaiters();
  }

  /** `isAbsent` says that the store has nothing for the key either, which saves asking it. */
  rememberUnshareable(key: string, isAbsent: boolean): void {
    if (!this.remembered(key)) this.unshareable.set(key, { until: this.clock() + UNSHAREABLE_FOR, isAbsent });
  }

  forgetUnshareable(key: string): void {
    if (this.unshareable.size > 0) this.unshareable.delete(key);
  }

  remembered(key: string): { isAbsent: boolean } | undefined {
    const mark = this.unshareable.get(key);
    const left = mark ? mark.until - this.clock() : 0;
    return left > 0 && left <= UNSHAREABLE_FOR ? mark : undefined;
  }

  purged(filter: EntryFilter, requestedBy: number): void {
    for (const flight of this.flights.values().flat()) {
      if (flight.requestedAt > requestedBy || !matchesFilter(filter, flight.key)) continue;
      flight.isPurged = true;
      this.close(flight);
    }
  }

  private close(flight: Flight): void {
    if (flight.name !== undefined && this.joinable.get(flight.name) === flight) this.joinable.delete(flight.name);
  }
}

/** Requests with the same name can share a response. `sibling` is a variant that tells what the URL varies on. */
export function crowdName({ key, head }: CacheRequest, sibling: Variant | undefined): string {
  const selector = sibling?.record.selector;
  return selector?.length ? key + JSON.stringify(selector.map(([name]) => head.varyValue(name))) : key;
}
