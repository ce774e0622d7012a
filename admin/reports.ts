import { setTimeout as delay } from 'node:timers/promises';
import { NOT_STORED, REASONS, type Meaning } from '../policy/explanations';
import type { Cost, Totals } from '../proxy/activity/stats';
import type { Engine } from '../proxy/engine';
import type { Counters, Gauges, Snapshot } from './process';
import { type Processes, sumOf } from './processes';
import type { Health, HistoryView, StatsView, TotalsView } from './shapes';
import { version } from '../config/version';

/** The charts show this many samples, taken this many milliseconds apart. */
const SAMPLES = 450;
const SAMPLE_EVERY = 2000;
const ROWS_SHOWN = 100;
/** A process that takes longer than this to say how it is does not count as serving, in milliseconds. */
const HEALTH_TIMEOUT = 1000;

export type Overall = Omit<Snapshot, 'counters' | 'gauges'> & Counters & Gauges;

/** The figures of all processes together. */
export class Reports {
  readonly samples: HistoryView['samples'] = [];
  private readonly startedAt: number;

  constructor(
    private readonly engine: Engine,
    private readonly processes: Processes,
  ) {
    this.startedAt = engine.clock();
  }

  /** Starts sampling for the charts, and returns how to stop. */
  startHistory(): () => void {
    const sample = async (): Promise<void> => {
      const { requests, hits, misses, bytesServed, bytesSaved } = headline(await this.overall());
      if (this.samples.push({ time: this.engine.clock(), requests, hits, misses, bytesServed, bytesSaved }) > SAMPLES)
        this.samples.shift();
    };
    const timer = setInterval(() => void sample(), SAMPLE_EVERY).unref();
    void sample();
    return () => clearInterval(timer);
  }

  async overall(): Promise<Overall> {
    const { counters, gauges, ...failures } = sumOf(await this.processes.ask((each) => each.snapshot()));
    const retired = this.processes.retired();
    return { ...(retired ? sumOf([counters, retired]) : counters), ...gauges, ...failures };
  }

  /** This is public, so it names no path or host. */
  async health(): Promise<Health> {
    const late = delay(HEALTH_TIMEOUT, undefined, { ref: false });
    const answers = await this.processes.ask((each) => Promise.race([each.snapshot(), late]));
    const { gauges, storeFailure, redisFailure, bucketFailure } = sumOf(
      answers.filter((answer) => answer !== undefined),
    );
    const isDown = gauges.listeners === 0;
    const problems = [
      isDown && 'Nothing is serving the proxy port.',
      answers.includes(undefined) && 'A worker does not answer.',
      storeFailure && 'The store is failing.',
      redisFailure && 'Redis is failing.',
      bucketFailure && 'The bucket is failing.',
    ].flatMap((text) => text || []);
    return { status: isDown ? 'down' : problems.length > 0 ? 'degraded' : 'ok', problems };
  }

  async stats(): Promise<StatsView> {
    await this.processes.settle();
    const overall = await this.overall();
    const { dir, maxSize, memorySize, offline } = this.engine.config.cache;
    const { originRequests, connections, memoryEntries, memoryBytes, evictions } = overall;
    const { entries, bytes } = await this.engine.cache.store.usage();
    const bucket = this.engine.bucket?.settings;
    const proxy = this.engine.dialer.ownListeners.get('proxy');
    return {
      version,
      startedAt: new Date(this.startedAt).toISOString(),
      listen: proxy ?? null,
      offline,
      ...headline(overall),
      originRequests,
      connections,
      results: overall.byResult,
      prefetch: overall.prefetch,
      fleet: this.engine.fleet ? { ...overall.fleet, failure: overall.redisFailure ?? null } : null,
      bucket: bucket
        ? {
            url: bucket.url,
            readOnly: bucket.isReadOnly,
            ...overall.bucket,
            uploads: overall.uploads,
            failure: overall.bucketFailure ?? null,
          }
        : null,
      processes: await this.processes.ask((each) => each.processId()),
      store: {
        dir,
        entries,
        bytes,
        maxSize,
        memoryEntries,
        memoryBytes,
        memorySize,
        evictions,
        failure: overall.storeFailure ?? null,
      },
    };
  }

  async totals(): Promise<TotalsView> {
    const rankings = await this.processes.ask((each) => each.rankings());
    const { byReason } = await this.overall();
    const costs = rankings.flatMap((ranking) => ranking.costs).sort((a, b) => b.exampleBytes - a.exampleBytes);
    const reasons = Object.entries(byReason).map(([reason, totals]) => ({ reason, ...totals, why: meaningOf(reason) }));
    return {
      hosts: ranked(
        rankings.flatMap((ranking) => ranking.hosts),
        ({ host }) => host,
      ),
      reasons: ranked(reasons, ({ reason }) => reason),
      costs: ranked(costs, ({ host, reason }: Cost) => `${reason} ${host}`).map(({ exampleBytes, ...cost }) => ({
        ...cost,
        why: meaningOf(cost.reason),
      })),
    };
  }
}

function headline({
  byResult,
  saved,
}: Counters): Pick<StatsView, 'requests' | 'hits' | 'misses' | 'hitRatio' | 'bytesServed' | 'bytesSaved'> {
  const { hit, stale, revalidated, miss, pass } = byResult;
  const all = sumOf(Object.values(byResult));
  const answered = sumOf([hit, stale, revalidated, miss, pass]).requests;
  return {
    requests: all.requests,
    hits: saved.requests,
    misses: answered - saved.requests,
    hitRatio: answered && saved.requests / answered,
    bytesServed: all.bytes,
    bytesSaved: saved.bytes,
  };
}

function ranked<Row extends Totals>(rows: readonly Row[], keyOf: (row: Row) => string): Row[] {
  const groups = new Map<string, Row[]>();
  for (const row of rows) groups.set(keyOf(row), [...(groups.get(keyOf(row)) ?? []), row]);
  return [...groups.values()]
    .map(sumOf)
    .sort((a, b) => b.bytes - a.bytes)
    .slice(0, ROWS_SHOWN);
}

function meaningOf(reason: string): string {
  return ({ ...REASONS, ...NOT_STORED } as Record<string, Meaning>)[reason]!.text;
}
