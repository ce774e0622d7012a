import type { CacheRequest, Reply } from '../../cache/contract';
import { savedBytes } from '../../policy/decision';
import { RequestHead } from '../../policy/caching/request';
import { resolveTarget, type Target } from '../../http/target';
import type { Engine } from '../engine';
import { dispatch } from '../dispatch';
import { Outcomes } from './outcomes';
import type { AssetKind } from './links';
import { PageScan } from './page-scan';

const MOST_RUNNING = 32;
const MOST_QUEUED = 1000;
/** Below the library's `low`. */
const PRIORITY = -2;
/** All that is taken over from the page's request: what responses commonly vary on, and nothing that says who asks. */
const BORROWED = new Set(['accept-encoding', 'accept-language', 'user-agent']);
/** As Chromium sends them, so that a response that varies on Accept suits at least that browser. */
const ACCEPT: Record<AssetKind, string> = {
  style: 'text/css,*/*;q=0.1',
  script: '*/*',
  image: 'image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8',
  other: '*/*',
};

/** What one page may still cause. */
interface Budget {
  count: number;
  bytes: number;
}

/** Warms the assets of pages that pass through, while `prefetch.enabled` is on. */
export class Prefetcher {
  private readonly outcomes: Outcomes;
  private readonly queue: (() => Promise<void>)[] = [];
  private running = 0;

  constructor(private readonly engine: Engine) {
    this.outcomes = new Outcomes(engine.clock, engine.stats.prefetch);
    engine.stats.beforeReading = () => this.outcomes.expire();
    engine.observers.add(({ incoming, request, decision }) => {
      if (request && !incoming.peer.client && savedBytes(decision)) this.outcomes.settle(request.key, 'used');
    });
  }

  /** The reply for a client's request, with a scan in front of it. */
  watch(page: CacheRequest, reply: Reply): Reply {
    const { prefetch, limits, cache } = this.engine.config.settings;
    if (page.method !== 'GET' || cache.offline) return reply;
    const budget = { count: prefetch.maxCount, bytes: prefetch.maxSize };
    return new PageScan(reply, page.target.url, limits.prefetchScan, (url, kind) =>
      this.consider(page, url, kind, budget),
    );
  }

  private consider(page: CacheRequest, url: URL, kind: AssetKind, budget: Budget): void {
    const target = budget.count > 0 ? resolveTarget(url.href, page.target) : undefined;
    if (!target || this.queue.length >= MOST_QUEUED) return;
    const { config, clock } = this.engine;
    // A browser fetches what is not intercepted through a blind tunnel, where a stored copy is of no use to it.
    const isUseless = target.origin.scheme === 'https' && !config.interception.covers(target.origin);
    if (isUseless || page.client.reach.refusal(target.origin)) return;
    const fields = page.head.fields
      .filter((name) => BORROWED.has(name))
      .plus('Accept', ACCEPT[kind])
      .plus('Sec-Purpose', 'prefetch');
    const request = { ...this.engine.ownRequest(target, new RequestHead(fields, clock())), client: page.client };
    if (request.ruling.bypass || request.head.identity.credentials !== undefined) return;
    this.outcomes.expire();
    if (!this.outcomes.begin(request.key, target.origin.host)) return;
    budget.count--;
    this.queue.push(() => this.warm(target, request, budget));
    // Not at once: the page that is being sent comes first.
    if (this.running < MOST_RUNNING) setImmediate(() => void this.work());
  }

  private async work(): Promise<void> {
    if (this.running >= MOST_RUNNING) return;
    this.running++;
    for (let task; (task = this.queue.shift());) await task();
    this.running--;
  }

  private async warm(
    { url }: Target,
    { key, head: { fields }, client: { address, user } }: CacheRequest,
    budget: Budget,
  ): Promise<void> {
    const { engine, outcomes } = this;
    if (budget.bytes <= 0 || engine.isClosed) return outcomes.cancel(key);
    try {
      const client = engine.config.access.client(address, user);
      const { head, decision, body } = await dispatch(engine, {
        method: 'GET',
        url,
        fields,
        client,
        priority: PRIORITY,
      });
      const isWorthIt = decision.result === 'miss' && !decision.collapsed && (head.contentLength ?? 0) <= budget.bytes;
      if (savedBytes(decision)) outcomes.cancel(key);
      else if (!isWorthIt) outcomes.settle(key, 'wasted');
      if (!isWorthIt) return void body.destroy();
      budget.bytes -= head.contentLength ?? 0;
      for await (const chunk of body) {
        engine.stats.prefetch.bytes += (chunk as Buffer).length;
        if (head.contentLength === undefined && (budget.bytes -= (chunk as Buffer).length) < 0)
          return outcomes.settle(key, 'wasted');
      }
    } catch {
      outcomes.settle(key, 'wasted');
    }
  }
}
