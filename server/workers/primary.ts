import cluster, { type Worker } from 'node:cluster';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { LocalProcess, type Process, type Snapshot } from '../../admin/process';
import { Processes, sumOf } from '../../admin/processes';
import { messageOf } from '../../http/problem';
import { streamOf, writeLog } from '../../proxy/activity/log-stream';
import type { Engine } from '../../proxy/engine';
import { listen } from '../../proxy/listener/listen';
import type { Settings } from '../../config/schema';
import type { ListenAddress } from '../../config/values';
import type { Service } from '../instance';
import { SIGNALS } from '../signals';
import { connect, remote, type Remote } from './channel';
import type { PrimaryMethods, WorkerMethods } from './methods';
import type { PrivateAddress } from './private-socket';
import { closeStrandedConnection } from './stranded';

/** How long to wait before replacing a worker that did not even start, in milliseconds. */
const RESTART_DELAY = 1000;
/** How long a worker has to end after the time for its requests is up, in milliseconds. */
const CLOSE_TIMEOUT = 10_000;

interface Child {
  readonly worker: Worker;
  address?: PrivateAddress;
  readonly remote: Remote<WorkerMethods>;
  isServing: boolean;
  /** Its last counters, which stay in the totals after it has gone. */
  snapshot?: Snapshot;
}

/** Workers on one port and one cache directory. The primary replaces the dead, and says who owns which download. */
export class WorkerPool implements Service {
  readonly processes: Processes;
  private retired: Snapshot['counters'] | undefined;
  private readonly children = new Set<Child>();
  private readonly owners = new Map<string, Child>();
  private isClosing = false;
  private address: ListenAddress;

  constructor(
    private readonly engine: Engine,
    private readonly count: number,
  ) {
    this.address = engine.config.settings.listen;
    const own = new LocalProcess(engine);
    this.processes = new Processes(
      () => [own, ...this.serving().map(processOf)],
      () => this.retired,
    );
    cluster.setupPrimary({
      exec: join(__dirname, 'main.js'),
      args: [],
      serialization: 'advanced',
      // Starting a process on an inherited pipe makes writes to that pipe block, for this process too.
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
  }

  async listen(): Promise<ListenAddress> {
    if (this.address.port === 0) {
      // The port closes with the last worker, and the next has to open the same one.
      const probe = createServer((socket) => socket.destroy());
      this.address = await listen(probe, this.address, 'listen');
      await once(probe.close(), 'close');
    }
    const [address] = await Promise.all(Array.from({ length: this.count }, () => this.fork()));
    this.engine.dialer.ownListeners.set('proxy', address!);
    return address!;
  }

  async reload(settings: Settings): Promise<void> {
    await this.engine.reload(settings);
    this.engine.log.level = settings.log.level;
    await Promise.all(this.serving().map(({ remote }) => remote.reload(this.share())));
  }

  /** All drain before any closes, because one may be downloading for another's client. */
  async close(grace: number): Promise<void> {
    this.isClosing = true;
    const serving = this.serving();
    const kill = (): void => this.children.forEach(({ worker }) => worker.process.kill('SIGKILL'));
    const timer = setTimeout(kill, Math.min(grace + CLOSE_TIMEOUT, 2 ** 31 - 1));
    await Promise.allSettled(serving.map(({ remote }) => remote.drain(grace)));
    await Promise.allSettled(serving.map(({ remote }) => remote.close()));
    // A worker exits when its channel closes.
    await Promise.all(
      [...this.children].map(
        ({ worker }) => (worker.isConnected() && worker.process.disconnect(), once(worker, 'exit')),
      ),
    );
    clearTimeout(timer);
    await this.engine.close();
  }

  private serving(): Child[] {
    return [...this.children].filter(({ isServing }) => isServing);
  }

  /** The settings of one worker: the limits are totals. */
  private share(): Settings {
    const { settings } = this.engine.config;
    const { cache, limits } = settings;
    const part = (total: number): number => Math.ceil(total / this.count);
    const { connections, connectionsPerClient, originConnections } = limits;
    return {
      ...settings,
      listen: this.address,
      cache: { ...cache, memorySize: Math.floor(cache.memorySize / this.count) },
      limits: {
        ...limits,
        connections: part(connections),
        connectionsPerClient: part(connectionsPerClient),
        originConnections: part(originConnections),
      },
    };
  }

  private fork(): Promise<ListenAddress> {
    const worker = cluster.fork().on('error', () => {});
    this.relayLog(worker);
    closeStrandedConnection(worker);
    return new Promise((resolve, reject) => {
      const start = async (): Promise<ListenAddress> => {
        const { settings } = this.engine.config;
        const address = await child.remote.start(this.share(), this.engine.dialer.ownListeners.get('admin'));
        child.isServing = true;
        // A reload and the offline switch reach only the workers that are serving.
        if (this.engine.config.settings !== settings) await child.remote.reload(this.share());
        return address;
      };
      const methods: PrimaryMethods = {
        ready: () => void start().then(resolve, (error: Error) => (reject(error), worker.process.kill('SIGKILL'))),
        reachableAt: (address) => void (child.address = address),
        claim: (key) => {
          const owner = this.owners.get(key) ?? child;
          this.owners.set(key, owner);
          return owner === child ? undefined : owner.address;
        },
        release: (key) => void (this.owners.get(key) === child && this.owners.delete(key)),
        settleIndexes: async () => {
          await this.processes.ask((each) => each.settleIndexes());
          await this.processes.ask((each) => each.catchUp());
        },
        invalidate: (key) => {
          this.engine.cache.store.invalidate(key);
          for (const other of this.children) if (other !== child) other.remote.invalidate(key).catch(() => {});
        },
      };
      const child: Child = { worker, remote: connect<WorkerMethods>(worker, methods), isServing: false };
      this.children.add(child);
      worker.once('disconnect', () => this.disown(child));
      worker.once('exit', (code, signal) => {
        // A signal to the process group ends a worker that has not got as far as ignoring it.
        if (SIGNALS.includes(signal as NodeJS.Signals) && !child.isServing && !this.isClosing) {
          this.children.delete(child);
          return resolve(this.fork());
        }
        reject(new Error(`A worker ended with ${signal ?? code} before it was serving.`));
        this.replace(child, signal ?? code);
      });
    });
  }

  private disown(child: Child): void {
    for (const [key, owner] of this.owners) if (owner === child) this.owners.delete(key);
  }

  private replace(child: Child, ending: string | number): void {
    this.children.delete(child);
    this.disown(child);
    if (child.snapshot) this.retired = sumOf([child.snapshot.counters, ...(this.retired ? [this.retired] : [])]);
    if (this.isClosing || !this.engine.dialer.ownListeners.has('proxy')) return;
    const { log } = this.engine;
    log.error({ worker: child.worker.process.pid, ending }, 'A worker has died; starting another');
    const fork = (): void =>
      void (
        this.isClosing || this.fork().catch((error) => log.error({ cause: messageOf(error) }, 'A worker did not start'))
      );
    setTimeout(fork, child.isServing ? 0 : RESTART_DELAY).unref();
  }

  /** Whole lines only: the workers' writes would otherwise be mixed in a pipe. */
  private relayLog(worker: Worker): void {
    let rest = '';
    worker.process.stderr!.on('data', (bytes: Buffer) => writeLog(process.stderr, bytes));
    worker.process.stdout!.setEncoding('utf8').on('data', (text: string) => {
      const lines = rest + text;
      const end = lines.lastIndexOf('\n') + 1;
      rest = lines.slice(end);
      const isSquid = this.engine.config.settings.log.format === 'squid';
      if (!isSquid) return void streamOf(this.engine.log).write(lines.slice(0, end));
      for (const [line] of lines.slice(0, end).matchAll(/.*\n/g))
        if (line.startsWith('{')) streamOf(this.engine.log).write(line);
        else writeLog(process.stdout, line);
    });
  }
}

function processOf(child: Child): Process {
  return remote<Process>(async (question, args) => {
    const answer = await child.remote.ask(question as keyof Process, args);
    if (question === 'snapshot') child.snapshot = answer as Snapshot;
    return answer;
  });
}
