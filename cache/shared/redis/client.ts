import { isIP, type LookupFunction } from 'node:net';
import KeyvRedis, { createClient, createCluster, Keyv, type RedisClientConnectionType } from '@keyv/redis';
import { messageOf } from '../../../http/problem';

/** How long a full Redis is given nothing new, in milliseconds. */
const REST_WHEN_FULL = 3000;
/** The reply type of bulk strings in the Redis protocol. */
const BULK_STRING = 0x24;

export interface RedisSettings {
  /** One server, or any nodes of a cluster. */
  readonly urls: readonly string[];
  readonly timeout: number;
  /** Undefined for Node's own. */
  readonly roots: string[] | undefined;
  /** In place of Node's look-up, which holds up the exit while it hangs. */
  resolve(host: string): Promise<readonly string[]>;
}

type Argument = string | Buffer;

interface Link {
  readonly keyv: Keyv;
  readonly allowsInfo: boolean;
  send(key: string, command: Argument[], options?: object): Promise<unknown>;
  destroy(): void;
}

/**
 * A Redis server or cluster. Every call ends within the timeout. After one has failed, the others fail at once until
 * `connect` succeeds again, so that an outage costs requests one wait.
 */
export class Redis {
  private link: Link | undefined;
  private down: string | undefined = 'not connected yet';
  private fullUntil = 0;
  private isFull = false;
  private attempts = 0;
  private isClosed = false;

  constructor(private readonly settings: RedisSettings) {}

  get isUp(): boolean {
    return this.link !== undefined;
  }

  /** Whether the Redis user may run INFO. */
  get allowsInfo(): boolean {
    return this.link?.allowsInfo ?? false;
  }

  get takesWrites(): boolean {
    return this.isUp && performance.now() >= this.fullUntil;
  }

  get failure(): string | undefined {
    return (
      this.down ??
      (this.isFull && performance.now() < this.fullUntil + REST_WHEN_FULL ? 'it is out of memory' : undefined)
    );
  }

  async connect(): Promise<void> {
    if (this.link) return;
    const { urls, timeout } = this.settings;
    const opened: { destroy(): void }[] = [];
    try {
      const link = await within(4 * timeout, this.open(urls[this.attempts++ % urls.length]!, opened));
      if (this.isClosed) throw new Error('closed');
      this.link = link;
      this.down = undefined;
    } catch (error) {
      opened.forEach(destroy);
      this.down = messageOf(error) || 'it cannot be reached';
      throw error;
    }
  }

  /** `key` is the key by which a cluster routes the command. */
  command<Reply>(key: string, ...command: Argument[]): Promise<Reply> {
    return this.use((link) => link.send(key, command) as Promise<Reply>);
  }

  /** Runs the script with this SHA-1, and says whether the server that holds `key` had it. */
  runsScript(key: string, digest: string): Promise<boolean> {
    return this.use(async (link) => {
      try {
        await link.send(key, ['EVALSHA', digest, '1', key]);
        return true;
      } catch (error) {
        if (messageOf(error).startsWith('NOSCRIPT')) return false;
        throw error;
      }
    });
  }

  getBytes(key: string): Promise<Buffer | null> {
    return this.use(
      (link) => link.send(key, ['GET', key], { typeMapping: { [BULK_STRING]: Buffer } }) as Promise<Buffer | null>,
    );
  }

  getRecord<Value>(key: string): Promise<Value | undefined> {
    return this.use(({ keyv }) => keyv.get<Value>(key));
  }

  async setRecord(key: string, value: unknown, lifetime: number): Promise<void> {
    await this.use(({ keyv }) => keyv.set(key, value, lifetime));
  }

  close(): void {
    this.isClosed = true;
    this.drop('closed');
  }

  private async use<Result>(operation: (link: Link) => Promise<Result>): Promise<Result> {
    const { link } = this;
    if (!link) throw new Error(`Redis is down: ${this.down}`);
    try {
      return await within(this.settings.timeout, operation(link));
    } catch (error) {
      if (/\bOOM\b/.test(messageOf(error))) {
        this.isFull = true;
        this.fullUntil = performance.now() + REST_WHEN_FULL;
      } else if (link === this.link) {
        this.drop(messageOf(error));
      }
      throw error;
    }
  }

  private drop(cause: string): void {
    this.down = cause;
    if (this.link) destroy(this.link);
    this.link = undefined;
  }

  private async open(url: string, opened: { destroy(): void }[]): Promise<Link> {
    const { protocol, hostname, username, password } = new URL(url);
    const tls = protocol === 'rediss:' ? { tls: true as const, ca: this.settings.roots } : {};
    const lookup: LookupFunction = (host, { all }, done) =>
      void this.settings.resolve(host).then(
        (addresses) => {
          const found = addresses.map((address) => ({ address, family: isIP(address) }));
          done(null, all ? found : found[0]!.address, found[0]!.family);
        },
        (error: Error) => done(error, []),
      );
    // Reconnecting is done here, with a fresh client, which also gets rid of a connection that is only half open.
    const socket = { ...tls, lookup, reconnectStrategy: false as const, connectTimeout: 2 * this.settings.timeout };
    const first = { url, socket: { ...socket, ...serverName(hostname) } };
    const single = createClient({ RESP: 2, ...first, disableOfflineQueue: true }).on('error', () => {});
    opened.push(single);
    await single.connect();
    const info = await single.info('cluster').then(String, (error: unknown) => {
      if (!/^NOPERM|unknown command/.test(messageOf(error))) throw error;
    });
    const allowsInfo = info !== undefined;
    const isCluster = allowsInfo
      ? info.includes('cluster_enabled:1')
      : modeIn(await single.sendCommand<unknown[]>(['HELLO', '2'])) === 'cluster';
    if (!isCluster) {
      return {
        allowsInfo,
        keyv: keyvOver(single),
        send: (_, command, options) => single.sendCommand(command, options),
        destroy: () => single.destroy(),
      };
    }
    single.destroy();
    const login = password
      ? { username: decodeURIComponent(username) || undefined, password: decodeURIComponent(password) }
      : {};
    const cluster = createCluster({
      RESP: 2,
      rootNodes: [first],
      nodeAddressMap: (address) => {
        const host = address.slice(0, address.lastIndexOf(':'));
        return { host, port: Number(address.slice(host.length + 1)), ...serverName(host) };
      },
      defaults: { ...login, socket, disableOfflineQueue: true },
    }).on('error', () => {});
    opened.push(cluster);
    await cluster.connect();
    return {
      allowsInfo,
      keyv: keyvOver(cluster),
      send: (key, command, options) => cluster.sendCommand(key, false, command, options),
      destroy: () => cluster.destroy(),
    };
  }
}

/** Node sends no server name unless it is given one, and RFC 6066 §3 allows no address there. */
function serverName(host: string): { servername?: string } {
  return isIP(host.replace(/^\[|\]$/g, '')) ? {} : { servername: host.replace(/\.$/, '') };
}

/** From the reply to HELLO, which every user may send. */
function modeIn(hello: unknown[]): unknown {
  return hello[hello.indexOf('mode') + 1];
}

function keyvOver(client: object): Keyv {
  const store = new KeyvRedis(client as RedisClientConnectionType, { throwOnErrors: true });
  const keyv = new Keyv({ store, serialization: { stringify: JSON.stringify, parse: JSON.parse } });
  // With no listener, Keyv throws to the caller of each command. The connection's own errors have no such caller.
  store.removeAllListeners('error');
  return keyv;
}

function destroy(client: { destroy(): void }): void {
  try {
    client.destroy();
  } catch {
    // It was closed already.
  }
}

function within<Result>(timeout: number, work: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    // If it was this process that stood still, the answer is waiting and gets its turn first.
    const timer = setTimeout(
      () => setImmediate(() => reject(new Error('it did not answer within timeouts.redis'))),
      timeout,
    );
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
