import { mkdirSync } from 'node:fs';
import { Agent, type IncomingMessage, request, type RequestOptions } from 'node:http';
import { join } from 'node:path';
import { LOOPBACK } from '../harness/ports';
import { Random } from '../harness/random';
import type { Scope } from '../harness/scope';
import { KiB, MiB } from '../harness/units';
import { Client } from '../load/client';
import { GeneratedOrigin } from '../origins/generated';
import { type Kind, pathOf } from '../origins/objects';
import { type Ngcache, type NgcacheOptions, startNgcache } from '../proxies/ngcache';
import { Accounts, RULES } from './accounts';
import { mirrorsOf, type Services, startServices } from './services';

/** Both are far below what the loads ask for, so that the tiers fill early and anything that grows after is a leak. */
export const MAX_SIZE = 256 * MiB;
const MEMORY_SIZE = 32 * MiB;

const CONFIG = {
  cache: { maxSize: MAX_SIZE, memorySize: MEMORY_SIZE },
  // Inside a blind tunnel, only the idle timeout ends a response whose origin hangs.
  timeouts: { origin: '2s', crowd: '2s', tunnel: '10s' },
  upstream: { retryDelay: '50ms' },
  rules: RULES,
  presets: ['git'],
};

/** The proxy under test, its origins and clients, and the objects that they pass around. */
export class World {
  readonly random: Random;
  readonly small: readonly string[];
  readonly large: readonly string[];
  /** Fresh for a second only. */
  readonly brief: readonly string[];
  readonly accounts: Accounts;
  readonly origins: readonly GeneratedOrigin[];
  readonly client: Client;
  readonly tunnelClient: Client;
  /** From just before a kill until the proxy listens again. */
  restarting: Promise<void> | undefined;
  private readonly agent = new Agent({ keepAlive: true });
  private nextId = 1;

  private constructor(
    private readonly scope: Scope,
    private readonly options: NgcacheOptions,
    readonly origin: GeneratedOrigin,
    secondHost: GeneratedOrigin,
    readonly services: Services,
    /** Holds all that the run writes. */
    readonly directory: string,
    public proxy: Ngcache,
    seed: number,
  ) {
    this.random = new Random(seed);
    this.small = Array.from({ length: 2000 }, () => this.newPath('keep', 32 * KiB));
    this.large = Array.from({ length: 40 }, () => this.newPath('keep', 12 * MiB, 256 * KiB));
    this.brief = Array.from({ length: 100 }, () => this.newPath('brief', 512 * KiB));
    this.origins = [origin, secondHost];
    this.accounts = new Accounts(origin, secondHost, () => this.newPath('keep', 512 * KiB));
    const route = { proxyPort: proxy.port, originPort: origin.port };
    this.client = new Client(scope, route);
    this.tunnelClient = new Client(scope, { ...route, tunnel: true });
    scope.defer(() => this.agent.destroy());
  }

  static async start(scope: Scope, seed: number, nodeOptions: readonly string[]): Promise<World> {
    const directory = scope.directory('soak');
    const services = await startServices(scope, directory, new Random(seed));
    const variables = { TMPDIR: join(directory, 'tmp') };
    mkdirSync(variables.TMPDIR);
    const options = { config: { ...CONFIG, mirrors: mirrorsOf(services) }, nodeOptions, directory, variables };
    const [origin, secondHost] = [await GeneratedOrigin.start(scope), await GeneratedOrigin.start(scope)];
    return new World(scope, options, origin, secondHost, services, directory, await startNgcache(scope, options), seed);
  }

  /** The proxy's TMPDIR, which nothing else uses. */
  get scratchDirectory(): string {
    return this.options.variables!.TMPDIR!;
  }

  get proxyUrl(): string {
    return `http://${LOOPBACK}:${this.proxy.port}`;
  }

  /** Asks the proxy for a whole URL, or for the path of a mirror. */
  send(target: string, options: RequestOptions, body?: string): Promise<IncomingMessage> {
    const headers = { host: new URL(target, this.proxyUrl).host, ...options.headers };
    const all = { ...options, agent: this.agent, host: LOOPBACK, port: this.proxy.port, path: target, headers };
    return new Promise((resolve, reject) => request(all, resolve).on('error', reject).end(body));
  }

  dropConnections(): void {
    this.agent.destroy();
    for (const client of [this.client, this.tunnelClient]) client.close();
    for (const origin of [...this.origins, ...Object.values(this.services.origins)]) origin.dropConnections();
  }

  newPath(kind: Kind, largest: number, smallest = 64): string {
    return pathOf(kind, smallest + this.random.below(largest - smallest), this.nextId++);
  }

  anyPath(): string {
    return this.random.pick(this.random.pick([this.small, this.large, this.brief]));
  }

  /** `meanwhile` runs while there is no proxy. */
  async killAndRestart(meanwhile: () => void): Promise<void> {
    const restart = async (): Promise<void> => {
      await this.proxy.child.killAlone();
      meanwhile();
      this.proxy = await startNgcache(this.scope, this.options);
      for (const { route } of [this.client, this.tunnelClient]) route.proxyPort = this.proxy.port;
    };
    await (this.restarting = restart());
    this.restarting = undefined;
  }
}
