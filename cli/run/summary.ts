import { formatSize } from '../../config/quantities';
import { type Decision, type NotStoredReason, willReplay } from '../../policy/decision';
import { failureOf, shownUrl } from '../../proxy/activity/event';
import type { Stats } from '../../proxy/activity/stats';
import type { Exchange } from '../../proxy/exchange';
import { counted } from '../output';
import { TOOLS } from './tools';

const MOST_SHOWN = 10;
const MOST_KEPT = 10_000;
const LONGEST_TEXT = 300;

export const DONE_WITHOUT = TOOLS.flatMap(({ doesWithout = [] }) => doesWithout);

const NOT_STORED: Partial<Record<NotStoredReason | Decision['reason'], string>> = {
  method: 'only GET and HEAD are stored',
  bypass: 'a rule bypasses the cache',
  'request-no-store': 'the request says no-store',
  'no-store': 'the response says no-store',
  private: 'the response is private',
  authorization: 'it was fetched with credentials',
  'too-large': 'it is larger than cache.maxObjectSize',
  'no-room': 'there was no room for it in cache.maxSize',
  'read-only': 'the cache directory is read-only',
  'store-failing': 'the cache directory cannot be written',
  'not-understood': 'the cache does not understand this git request',
  'no-git': 'git is not installed',
  tunnel: 'it was tunnelled, not intercepted',
  upgrade: 'the connection left HTTP',
};

/** Why, for each request. A request that repeats is named once. */
class Findings extends Map<string, string> {
  note(request: string, why: string): void {
    if (this.size < MOST_KEPT) this.set(request, why);
  }

  lines(heading: string): string[] {
    if (this.size === 0) return [];
    const cut = (text: string): string => (text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);
    const shown = [...this].slice(0, MOST_SHOWN).map(([request, why]) => `  ${cut(request)}${why && ` (${cut(why)})`}`);
    const more = `  and ${this.size === MOST_KEPT ? 'at least ' : ''}${this.size - MOST_SHOWN} more`;
    return [`${heading}:`, ...shown, ...(this.size > MOST_SHOWN ? [more] : [])];
  }
}

/** What `run` says when the command has ended. */
export class Summary {
  private readonly failed = new Findings();
  /** Failures that are usual, such as a 404 from a search along several repositories. They may explain a failed command. */
  private readonly usual = new Findings();
  private readonly unrecorded = new Findings();
  private connections = 0;
  private requests = 0;

  constructor(private readonly isOffline: boolean) {}

  add(exchange: Exchange): void {
    const { decision, failure, incoming, response } = exchange;
    if (decision.reason === 'intercepted') return void this.connections++;
    this.requests++;
    // The lock has a list of its own.
    if (decision.reason === 'frozen') return;
    const request = `${incoming.method} ${shownUrl(exchange)}`;
    const status = response?.status ?? 0;
    const isOptional = DONE_WITHOUT.some((pattern) => pattern.test(request));
    if (failure || status >= 400) {
      const isGrave = !isOptional && (failure !== undefined || status >= 500 || status === 429);
      const why = decision.reason === 'offline-miss' ? '' : (failureOf(exchange) ?? `the origin answered ${status}`);
      (isGrave ? this.failed : this.usual).note(request, why);
      if (isGrave) return;
    } else if (!exchange.isCut) {
      // A second try worked.
      this.failed.delete(request);
      this.usual.delete(request);
    }
    if (this.isOffline || isOptional || exchange.isCut || willReplay(decision)) return;
    const reason = decision.notStored ?? decision.reason;
    this.unrecorded.note(request, NOT_STORED[reason] ?? `not stored: ${reason}`);
  }

  /** `advice` is what the tools have to say about why a command may fail or go round the proxy. */
  lines(stats: Stats, hasSucceeded: boolean, advice: readonly string[], ofBucket: string = ''): string[] {
    const failure = this.isOffline ? 'not available offline' : 'failed';
    const failed = hasSucceeded || this.failed.size > 0 ? this.failed : this.usual;
    return [
      totalsOf(stats) + (this.failed.size > 0 ? `, ${this.failed.size} ${failure}` : '') + ofBucket,
      ...failed.lines(failure),
      ...this.unrecorded.lines('will not replay offline'),
      ...(this.requests === 0 ? [this.silence()] : []),
      ...(this.requests === 0 || !hasSucceeded ? advice : []),
    ];
  }

  private silence(): string {
    if (this.connections > 0) {
      return `The command opened ${counted(this.connections, 'connection')} and sent no request. It may have roots of its own that lack ngcache's CA.`;
    }
    return (
      "No request came through. The command needed nothing beyond its tool's own cache, or it went round the proxy " +
      `(NO_PROXY, localhost, sudo, a daemon, a proxy option)${this.isOffline ? ', which --offline cannot prevent' : ''}.`
    );
  }
}

function totalsOf({ byResult, saved }: Stats): string {
  const { hit, stale, revalidated, miss, pass, error } = byResult;
  const answered = [hit, stale, revalidated, miss, pass];
  const requests = answered.reduce((sum, totals) => sum + totals.requests, error.requests);
  const fetched = answered.reduce((sum, totals) => sum + totals.bytes, -saved.bytes);
  return `${saved.requests} of ${requests} requests from the cache, ${formatSize(saved.bytes)} saved, ${formatSize(fetched)} downloaded`;
}
