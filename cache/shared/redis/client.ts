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
}

type Argument = string | Buffer;

interface Link {
  readonly keyv: Keyv;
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
    const { protocol, username, password } = new URL(url);
    const tls = protocol === 'rediss:' ? { tls: true as const, ca: this.settings.roots } : {};
    // Reconnecting is done here, with a fresh client, which also gets rid of a connection that is only half open.
    const socket = { ...tls, reconnectStrategy: false as const, connectTimeout: 2 * this.settings.timeout };
    const single = createClient({ url, socket, disableOfflineQueue: true }).on('error', () => {});
    opened.push(single);
    await single.connect();
    if (!String(await single.info('cluster')).includes('cluster_enabled:1')) {
      return {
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
      rootNodes: [{ url }],
      defaults: { ...login, socket, disableOfflineQueue: true },
    }).on('error', () => {});
    opened.push(cluster);
    await cluster.connect();
    return {
      keyv: keyvOver(cluster),
      send: (key, command, options) => cluster.sendCommand(key, false, command, options),
      destroy: () => cluster.destroy(),
    };
  }
}

function keyvOver(client: object): Keyv {
  const store = new KeyvRedis(client as RedisClientConnectionType, { throwOnErrors: true });
  const keyv = new Keyv({
    store,
    useKeyPrefix: false,
    throwOnErrors: true,
    serialize: JSON.stringify,
    deserialize: JSON.parse,
  });
  keyv.namespace = undefined;
  // The same errors reach the caller of each command.
  keyv.on('error', () => {});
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
