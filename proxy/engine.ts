import type { Logger } from 'pino';
import { Cache } from '../cache/cache';
import type { CacheRequest, Clock } from '../cache/contract';
import type { Bucket } from '../cache/shared/bucket/bucket';
import type { Fleet } from '../cache/shared/redis/fleet';
import { Store } from '../cache/store/store';
import type { RequestHead } from '../policy/caching/request';
import type { Target } from '../http/target';
import { isLoopbackHost, zoneOf } from '../http/addresses';
import { Stats } from './activity/stats';
import { Traces } from './activity/traces';
import { cacheRequest } from './cache-request';
import { denial, type Exchange, type ExchangeLog } from './exchange';
import { FilterRegistry } from './filters/registry';
import type { Gate } from './gate';
import type { MirrorKind } from './mirrors/contract';
import { Pipeline } from './pipeline';
import type { Protocol, ProtocolHost } from './protocol';
import { loadConfig, type LoadedConfig, type EngineParts } from './loaded-config';
import { withoutRestart } from '../config/reload';
import type { Settings } from '../config/schema';
import { Tunnels } from './tunnels';
import { Dialer } from './upstream/dialer/dialer';
import { systemNetwork } from './upstream/dialer/network';
import { Route, type UpstreamConfig } from './upstream/dialer/route';
import { followingRedirects } from './upstream/redirects';
import { Transport } from './upstream/transport';

export type EngineOptions = Pick<EngineParts, 'log'> & Partial<EngineParts>;

/** Everything between a parsed request and the origin. The listener and the library both feed its pipeline. */
export class Engine implements ExchangeLog {
  isClosed = false;
  fleet: Fleet | undefined;
  bucket: Bucket | undefined;
  readonly log: Logger;
  readonly clock: Clock;
  readonly dialer: Dialer;
  readonly transport: Transport;
  readonly cache: Cache;
  readonly tunnels: Tunnels;
  readonly protocols: readonly Protocol[];
  readonly mirrorKinds: readonly MirrorKind[];
  readonly pipeline: Pipeline;
  readonly stats = new Stats();
  readonly traces = new Traces();
  /** Each is told of every exchange when it is over. */
  readonly observers = new Set<(exchange: Exchange) => void>();
  /** The bucket's own, because uploads go on after the clients' connections have been closed. */
  private bucketDialer: Dialer | undefined;

  private constructor(
    private readonly current: { config: LoadedConfig },
    store: Store,
    private readonly parts: EngineParts,
  ) {
    const { log, clock, network, protocols = [], mirrorKinds = [], filters = new FilterRegistry() } = parts;
    const config = (): LoadedConfig => current.config;
    this.log = log;
    this.clock = clock;
    this.dialer = new Dialer(network, config);
    this.transport = new Transport(this.dialer, config, clock);
    this.cache = new Cache({
      store,
      upstream: followingRedirects(this.transport, ({ client, method }, target) => {
        const { deny } = config().rulebook.route(method, target).ruling;
        return deny ? denial(deny.name) : client.reach.refusal(target.origin);
      }),
      clock,
      log,
      settings: () => current.config.cache,
      markedStaleBy: (target) => current.config.rulebook.markedStaleBy(target),
      keyOf: (target) => current.config.rulebook.route('GET', target).key,
    });
    const tunnels = (this.tunnels = new Tunnels(this.dialer, this.transport, config));
    const host: ProtocolHost = {
      cache: this.cache,
      settings: () => config().settings,
      route: (method, target) => config().rulebook.route(method, target),
    };
    this.protocols = protocols.map((make) => make(host));
    this.mirrorKinds = mirrorKinds.map((make) =>
      make({ ...host, log, send: (client, request, reply) => this.pipeline.send(client, request, reply) }),
    );
    this.pipeline = new Pipeline({
      cache: this.cache,
      protocols: this.protocols,
      mirrorKinds: this.mirrorKinds,
      tunnels,
      exchangeLog: this,
      filters,
      viaMark: this.transport.viaMark,
      config,
    });
  }

  static async open(settings: Settings, options: EngineOptions): Promise<Engine> {
    const parts = { ...options, clock: options.clock ?? Date.now, network: options.network ?? systemNetwork };
    const current = { config: await loadConfig(settings, parts) };
    const store = await Store.open(() => current.config.cache, parts.clock, parts.log);
    if (store.isReadOnly && parts.role !== 'worker')
      parts.log.info({ dir: current.config.cache.dir }, 'The cache is read-only: it serves hits and stores nothing');
    const engine = new Engine(current, store, parts);
    if (settings.cache.bucket) await engine.openBucket(settings.cache.bucket);
    if (settings.cache.redis) await engine.joinFleet(settings.cache.redis);
    return engine;
  }

  get config(): LoadedConfig {
    return this.current.config;
  }

  /** Puts new settings in force for the next request of every connection. If it throws, the old ones stay. */
  async reload(wanted: Settings): Promise<void> {
    const { settings, ignored } = withoutRestart(this.config.settings, wanted);
    this.current.config = await loadConfig(settings, this.parts);
    if (ignored.length > 0) this.log.warn({ keys: ignored }, 'These settings change only with a restart');
  }

  setGate(gate: Gate): void {
    if (this.bucket) this.bucket.takesOfflineRecords = true;
    this.pipeline.gate = this.tunnels.gate = gate;
  }

  setOffline(offline: boolean): void {
    const settings = { ...this.config.settings, cache: { ...this.config.settings.cache, offline } };
    this.current.config = { ...this.config, settings, cache: { ...this.config.cache, offline } };
  }

  /** A GET by this program itself, as the rules make it, for looking into the cache without sending anything. */
  ownRequest(target: Target, head: RequestHead): CacheRequest {
    const { rulebook, access } = this.config;
    return cacheRequest(
      rulebook,
      { method: 'GET', version: '1.1' },
      access.client('127.0.0.1'),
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
    for (const protocol of this.protocols) await protocol.close?.();
    await this.cache.close().finally(() => {
      this.bucket?.client.close();
      this.bucketDialer?.close();
    });
    if (!this.cache.store.isReadOnly) await this.traces.save(this.config.cache.dir, this.config.cache.maxSize);
  }

  private async openBucket(url: string): Promise<void> {
    const [{ Bucket }, { BucketTier }, { findAccount }] = await Promise.all([
      import('../cache/shared/bucket/bucket.js'),
      import('../cache/shared/bucket/tier.js'),
      import('../cache/shared/bucket/account.js'),
    ]);
    const { settings, route } = this.config;
    const { cache, timeouts, upstream } = settings;
    const account = await findAccount(process.env);
    // A parent proxy's localhost is not this machine's.
    const direct =
      account.isLoopback &&
      (await Route.load({ ...upstream, proxy: null, ca: null }, { roots: route.roots, parents: [], noProxy: [] }));
    const config = (): UpstreamConfig => ({ settings: this.config.settings, route: direct || this.config.route });
    this.bucketDialer = new Dialer(this.parts.network, config);
    this.bucket = new Bucket(this.cache, {
      url,
      account,
      upstream: new Transport(this.bucketDialer, config, Date.now),
      timeout: timeouts.bucket,
      uploadTimeout: timeouts.bucketUploads,
      isReadOnly: cache.bucketReadOnly,
      withCredentials: cache.bucketWithCredentials,
    });
    // With Redis, the records are there.
    if (cache.redis) return;
    const tier = new BucketTier(this.cache, this.bucket, this.parts.role === 'worker');
    this.cache.shared.tiers.push(tier);
    tier.start();
  }

  private async joinFleet(urls: readonly string[]): Promise<void> {
    const { Fleet } = await import('../cache/shared/redis/fleet.js');
    const { settings, route } = this.config;
    const isOneMachine = urls.every((url) => isLoopbackHost(new URL(url).hostname));
    this.fleet = new Fleet(this.cache, {
      urls,
      roots: route.roots,
      resolve: (host) => this.dialer.resolve(host),
      timeout: settings.timeouts.redis,
      maxObjectSize: settings.limits.redisObjectSize,
      bucket: this.bucket,
      isPrimary: this.parts.role !== 'worker',
      // Each machine has a localhost of its own.
      shares: (address) => isOneMachine || address === '' || zoneOf(address) !== 'loopback',
    });
    this.cache.shared.tiers.push(this.fleet);
    await this.fleet.start();
  }
}
