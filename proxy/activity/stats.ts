import { type Decision, type NotStoredReason, type Reason, savedBytes } from '../../policy/decision';
import type { Exchange } from '../exchange';
import { shownUrl } from './event';

const MOST_ROWS = 2000;

export interface Totals {
  requests: number;
  bytes: number;
}

export interface HostTotals extends Totals {
  readonly host: string;
  hits: number;
  bytesSaved: number;
}

/** Traffic that did not come from the cache, by host and cause. */
export interface Cost extends Totals {
  readonly host: string;
  readonly reason: Reason | NotStoredReason;
  /** The largest such response. */
  example: string;
  exampleBytes: number;
}

export interface PrefetchCounts {
  used: number;
  wasted: number;
  bytes: number;
}

/** Counters since the start. */
export class Stats {
  readonly byResult: Record<Decision['result'], Totals> = {
    hit: { requests: 0, bytes: 0 },
    stale: { requests: 0, bytes: 0 },
    revalidated: { requests: 0, bytes: 0 },
    miss: { requests: 0, bytes: 0 },
    pass: { requests: 0, bytes: 0 },
    local: { requests: 0, bytes: 0 },
    error: { requests: 0, bytes: 0 },
    tunnel: { requests: 0, bytes: 0 },
  };
  readonly saved: Totals = { requests: 0, bytes: 0 };
  readonly byReason: Partial<Record<Cost['reason'], Totals>> = {};
  readonly prefetch: PrefetchCounts = { used: 0, wasted: 0, bytes: 0 };
  /** Brings counters that depend on the time up to date. */
  beforeReading: (() => void) | undefined;
  readonly hosts = new Ranking<HostTotals>();
  readonly costs = new Ranking<Cost>();

  count(exchange: Exchange): void {
    const { decision, bytes, origin } = exchange;
    const isSaved = savedBytes(decision);
    add(this.byResult[decision.result], bytes);
    const saved = Math.max(0, bytes - (decision.fetched ?? 0));
    if (isSaved) add(this.saved, saved);
    if (!origin || decision.reason === 'intercepted') return;

    const { host } = origin;
    const totals =
      this.hosts.get(host) ?? this.hosts.add(host, { host, requests: 0, bytes: 0, hits: 0, bytesSaved: 0 });
    add(totals, bytes);
    if (isSaved) {
      totals.hits++;
      totals.bytesSaved += saved;
    } else if (decision.result !== 'local') {
      this.countMiss(exchange, host);
    }
  }

  private countMiss(exchange: Exchange, host: string): void {
    const { decision, bytes } = exchange;
    const reason = decision.notStored ?? decision.reason;
    add((this.byReason[reason] ??= { requests: 0, bytes: 0 }), bytes);
    // The first download of something that is now stored is no cost that could be avoided.
    if (decision.result === 'error' || (decision.result === 'miss' && (reason === 'uri-miss' || reason === 'partial')))
      return;
    const key = `${reason} ${host}`;
    const cost =
      this.costs.get(key) ??
      this.costs.add(key, { host, reason, requests: 0, bytes: 0, example: '', exampleBytes: -1 });
    add(cost, bytes);
    if (bytes <= cost.exampleBytes) return;
    cost.example = (exchange.request ? shownUrl(exchange) : `${exchange.origin!.url}/`).slice(0, 2000);
    cost.exampleBytes = bytes;
  }
}

/** A bounded table that makes room by forgetting its rows with the fewest bytes. */
class Ranking<Row extends Totals> extends Map<string, Row> {
  add(key: string, row: Row): Row {
    if (this.size >= MOST_ROWS) {
      const smallest = [...this].sort(([, a], [, b]) => a.bytes - b.bytes).slice(0, MOST_ROWS / 4);
      for (const [name] of smallest) this.delete(name);
    }
    this.set(key, row);
    return row;
  }
}

function add(totals: Totals, bytes: number): void {
  totals.requests++;
  totals.bytes += bytes;
}
