import { Random } from '../harness/random';
import type { Scope } from '../harness/scope';
import { KiB, MiB } from '../harness/units';
import { Client } from '../load/client';
import { GeneratedOrigin } from '../origins/generated';
import { type Kind, pathOf } from '../origins/objects';
import { type Ngcache, type NgcacheOptions, startNgcache } from '../proxies/ngcache';
import { Accounts, RULES } from './accounts';

/** Both are far below what the loads ask for, so that the tiers fill early and anything that grows after is a leak. */
export const MAX_SIZE = 256 * MiB;
const MEMORY_SIZE = 32 * MiB;

const CONFIG = {
  cache: { maxSize: MAX_SIZE, memorySize: MEMORY_SIZE },
  // Inside a blind tunnel, only the idle timeout ends a response whose origin hangs.
  timeouts: { origin: '2s', crowd: '2s', tunnel: '10s' },
  upstream: { retryDelay: '50ms' },
  rules: RULES,
};

/** The proxy under test, its origin and clients, and the objects that they pass around. */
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
  private nextId = 1;

  private constructor(
    private readonly scope: Scope,
    private readonly options: NgcacheOptions,
    readonly origin: GeneratedOrigin,
    secondHost: GeneratedOrigin,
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
  }

  static async start(scope: Scope, seed: number, nodeOptions: readonly string[]): Promise<World> {
    const options = { config: CONFIG, nodeOptions, directory: scope.directory('soak') };
    const [origin, secondHost] = [await GeneratedOrigin.start(scope), await GeneratedOrigin.start(scope)];
    return new World(scope, options, origin, secondHost, await startNgcache(scope, options), seed);
  }

  newPath(kind: Kind, largest: number, smallest = 64): string {
    return pathOf(kind, smallest + this.random.below(largest - smallest), this.nextId++);
  }

  anyPath(): string {
    return this.random.pick(this.random.pick([this.small, this.large, this.brief]));
  }

  async killAndRestart(): Promise<void> {
    const restart = async (): Promise<void> => {
      await this.proxy.child.kill();
      this.proxy = await startNgcache(this.scope, this.options);
      for (const { route } of [this.client, this.tunnelClient]) route.proxyPort = this.proxy.port;
    };
    await (this.restarting = restart());
    this.restarting = undefined;
  }
}
