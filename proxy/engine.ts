import type { Logger } from 'pino';
import { Cache } from '../cache/cache';
import type { CacheRequest, Clock } from '../cache/contract';
import { Store } from '../cache/store/store';
import type { RequestHead } from '../policy/request';
import type { Target } from '../policy/target';
import { isLoopbackHost, zoneOf } from './access/addresses';
import { Stats } from './activity/stats';
import { Traces } from './activity/traces';
import { cacheRequest } from './cache-request';
import { denial, type Exchange, type Witness } from './exchange';
import { FilterRegistry } from './filters/registry';
import { Pipeline } from './pipeline';
import { loadRegime, type Regime, type Surroundings } from './regime';
import { withoutRestart } from './settings/reload';
import type { Settings } from './settings/schema';
import { Tunnels } from './tunnels';
import { Dialer } from './upstream/dialer';
import { systemNetwork } from './upstream/network';
import { followingRedirects } from './upstream/redirects';
import { Transport } from './upstream/transport';

export type EngineOptions = Pick<Surroundings, 'log'> & Partial<Surroundings>;

/** Everything between a parsed request and the origin. The listener and the library both feed its pipeline. */
export class Engine implements Witness {
  isClosed = false;
  readonly log: Logger;
  readonly clock: Clock;
  readonly dialer: Dialer;
  readonly transport: Transport;
  readonly cache: Cache;
  readonly tunnels: Tunnels;
  readonly pipeline: Pipeline;
  readonly stats = new Stats();
  readonly traces = new Traces();
  /** Each is told of every exchange when it is over. */
  readonly observers = new Set<(exchange: Exchange) => void>();

  private constructor(
    private readonly current: { regime: Regime },
    store: Store,
    private readonly surroundings: Surroundings,
  ) {
    const { log, clock, network, filters = new FilterRegistry() } = surroundings;
    const regime = (): Regime => current.regime;
    this.log = log;
    this.clock = clock;
    this.dialer = new Dialer(network, regime);
    this.transport = new Transport(this.dialer, regime, clock);
    this.cache = new Cache({
      store,
      upstream: followingRedirects(this.transport, ({ client, method }, target) => {
        const { deny } = regime().rulebook.route(method, target).ruling;
        return deny ? denial(deny.name) : client.reach.refusal(target.origin);
      }),
      clock,
      log,
      settings: () => current.regime.cache,
      markedStaleBy: (target) => current.regime.rulebook.markedStaleBy(target),
      keyOf: (target) => current.regime.rulebook.route('GET', target).key,
    });
    const tunnels = (this.tunnels = new Tunnels(this.dialer, this.transport, regime));
    this.pipeline = new Pipeline({
      cache: this.cache,
      tunnels,
      witness: this,
      filters,
      viaMark: this.transport.viaMark,
      regime,
    });
  }

  static async open(settings: Settings, options: EngineOptions): Promise<Engine> {
    const surroundings = { ...options, clock: options.clock ?? Date.now, network: options.network ?? systemNetwork };
    const current = { regime: await loadRegime(settings, surroundings) };
    const store = await Store.open(() => current.regime.cache, surroundings.clock, surroundings.log);
    const engine = new Engine(current, store, surroundings);
    if (settings.cache.redis) await engine.joinFleet(settings.cache.redis);
    return engine;
  }

  get regime(): Regime {
    return this.current.regime;
  }

  /** Puts new settings in force for the next request of every connection. If it throws, the old ones stay. */
  async reload(wanted: Settings): Promise<void> {
    const { settings, ignored } = withoutRestart(this.regime.settings, wanted);
    this.current.regime = await loadRegime(settings, this.surroundings);
    if (ignored.length > 0) this.log.warn({ keys: ignored }, 'These settings change only with a restart');
  }

  setOffline(offline: boolean): void {
    const settings = { ...this.regime.settings, cache: { ...this.regime.settings.cache, offline } };
    this.current.regime = { ...this.regime, settings, cache: { ...this.regime.cache, offline } };
  }

  /** A GET by this program itself, as the rules make it, for looking into the cache without sending anything. */
  ownRequest(target: Target, head: RequestHead): CacheRequest {
    const { rulebook, gate } = this.regime;
    return cacheRequest(
      rulebook,
      { method: 'GET', version: '1.1' },
      gate.client('127.0.0.1'),
      target,
      head,
      this.clock(),
    );
  }

  record(exchange: Exchange): void {
    this.stats.count(exchange);
    this.traces.note(exchange);
    if (exchange.failure?.type === 'proxy_internal_error')
      this.log.error({ err: exchange.failure }, 'A request failed');
    if (this.observers.size > 0) for (const observe of this.observers) observe(exchange);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.dialer.close();
    await this.cache.close();
    await this.traces.save(this.regime.cache.dir, this.regime.cache.maxSize);
  }

  private async joinFleet(urls: readonly string[]): Promise<void> {
    const { Fleet } = await import('../cache/fleet/fleet.js');
    const { settings, route } = this.regime;
    const isOneMachine = urls.every((url) => isLoopbackHost(new URL(url).hostname));
    this.cache.fleet = new Fleet(this.cache, {
      urls,
      roots: route.roots,
      timeout: settings.timeouts.redis,
      maxObjectSize: settings.limits.redisObjectSize,
      isSteward: this.surroundings.role !== 'worker',
      // Each machine has a localhost of its own.
      shares: (address) => isOneMachine || address === '' || zoneOf(address) !== 'loopback',
    });
    await this.cache.fleet.start();
  }
}
