import type { Download } from '../cache/downloads/download';
import { redactUrl } from '../policy/sharing/redaction';
import { Problem } from '../http/problem';
import { eventOf, type TrafficEvent } from '../proxy/activity/event';
import type { Cost, HostTotals, Stats } from '../proxy/activity/stats';
import type { Trace } from '../proxy/activity/traces';
import type { Engine } from '../proxy/engine';
import type { Exchange } from '../proxy/exchange';
import type { TransferView } from './shapes';

/** More live events than this between two polls are left out: nobody can read them, and the log has them all. */
const MOST_EVENTS = 1000;
/** Events stop being gathered when nobody has asked for this long, in milliseconds. */
const WATCH_FOR = 3000;

/** The counters of one process. Those of several add up. */
export interface Counters extends Pick<Stats, 'byResult' | 'saved' | 'byReason' | 'prefetch'> {
  readonly fleet: { imported: number; published: number };
  readonly bucket: { imported: number; published: number; bytesRead: number; bytesWritten: number };
  readonly originRequests: number;
  readonly evictions: number;
  readonly cpuSeconds: number;
}

/** The present state of one process. */
export interface Gauges {
  /** 1 if it accepts clients. */
  readonly listeners: number;
  readonly connections: number;
  readonly memoryEntries: number;
  readonly memoryBytes: number;
  readonly residentBytes: number;
  readonly transfers: number;
  readonly uploads: number;
}

export interface Snapshot {
  readonly counters: Counters;
  readonly gauges: Gauges;
  readonly storeFailure: string | undefined;
  readonly redisFailure: string | undefined;
  readonly bucketFailure: string | undefined;
}

export type TransferAction = 'pause' | 'resume' | 'cancel';

/** What the admin API asks of each process that serves traffic. Arguments and results survive JSON. */
export class LocalProcess {
  private events: TrafficEvent[] = [];
  private watchedUntil = 0;

  constructor(
    private readonly engine: Engine,
    private readonly listenerGauges: () => Pick<Gauges, 'listeners' | 'connections'> = () => ({
      listeners: 0,
      connections: 0,
    }),
  ) {}

  /** Resolves when the store holds everything that clients have finished receiving. */
  async settle(): Promise<void> {
    // A store that cannot be written can often still be read.
    await this.engine.cache.settle().catch(() => {});
  }

  /** Resolves when the files of the indexes that have arrived are marked stale in the store. */
  async settleIndexes(): Promise<void> {
    await this.engine.cache.indexes.settle();
  }

  catchUp(): Promise<void> {
    return this.engine.cache.store.catchUp();
  }

  snapshot(): Snapshot {
    const { stats, transport, cache, fleet, bucket } = this.engine;
    const { evictions, ...memory } = cache.store.counts;
    const { user, system } = process.cpuUsage();
    stats.beforeReading?.();
    const { byResult, saved, byReason, prefetch } = stats;
    return {
      counters: {
        byResult,
        saved,
        byReason,
        prefetch,
        fleet: fleet?.counts ?? { imported: 0, published: 0 },
        bucket: {
          imported: 0,
          published: 0,
          ...bucket?.counts,
          bytesRead: bucket?.client.moved.read ?? 0,
          bytesWritten: bucket?.client.moved.write ?? 0,
        },
        originRequests: transport.requestsSent,
        evictions,
        cpuSeconds: (user + system) / 1e6,
      },
      gauges: {
        ...memory,
        ...this.listenerGauges(),
        residentBytes: residentBytes(),
        transfers: this.downloading().length,
        uploads: bucket?.uploads.backlog.responses ?? 0,
      },
      storeFailure: cache.store.failure,
      redisFailure: fleet?.failure,
      bucketFailure: bucket?.health.failure,
    };
  }

  processId(): number {
    return process.pid;
  }

  rankings(): { hosts: HostTotals[]; costs: Cost[] } {
    const { hosts, costs } = this.engine.stats;
    return { hosts: [...hosts.values()], costs: [...costs.values()] };
  }

  trace(key: string): Trace | undefined {
    return this.engine.traces.get(key);
  }

  transfers(): TransferView[] {
    return this.downloading().map(({ body, key, length, readerCount, isPaused, recorder, bytesArrived }) => ({
      id: body.id,
      url: redactUrl(key),
      bytes: bytesArrived,
      length: length ?? null,
      readers: readerCount,
      paused: isPaused,
      startedAt: new Date(recorder.variant.record.requestedAt).toISOString(),
    }));
  }

  /** False if this process has no such download. */
  control(id: string, action: TransferAction): boolean {
    const download = this.downloading().find(({ body }) => body.id === id);
    if (action === 'cancel')
      download?.cancel(new Problem('http_response_incomplete', 'An operator cancelled the download.'));
    else download?.setPaused(action === 'pause');
    return download !== undefined;
  }

  setOffline(offline: boolean): void {
    this.engine.setOffline(offline);
  }

  /** The exchanges since the last call. The first call only starts the watch, which costs nothing until then. */
  takeEvents(): TrafficEvent[] {
    const events = performance.now() < this.watchedUntil ? this.events : [];
    this.events = [];
    this.watchedUntil = performance.now() + WATCH_FOR;
    this.engine.observers.add(this.gather);
    return events;
  }

  private readonly gather = (exchange: Exchange): void => {
    if (this.events.length < MOST_EVENTS) this.events.push(eventOf(exchange, this.engine.clock()));
    else if (performance.now() > this.watchedUntil) this.engine.observers.delete(this.gather);
  };

  private downloading(): Download[] {
    return this.engine.cache.downloads.all().filter(({ fetches }) => fetches.size > 0);
  }
}

/** A LocalProcess, here or in another process. */
export type Process = {
  [Name in keyof LocalProcess]: (
    ...args: Parameters<LocalProcess[Name]>
  ) => ReturnType<LocalProcess[Name]> | Promise<Awaited<ReturnType<LocalProcess[Name]>>>;
};

/** On Linux this opens a file, so without a free descriptor the peak stands in. */
function residentBytes(): number {
  try {
    return process.memoryUsage.rss();
  } catch {
    return 1024 * process.resourceUsage().maxRSS;
  }
}
