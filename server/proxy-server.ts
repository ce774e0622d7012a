import { LocalProcess } from '../admin/process';
import { Processes } from '../admin/processes';
import { Prefetcher } from '../proxy/prefetch/prefetcher';
import { AccessLog } from '../proxy/activity/access-log';
import type { Engine } from '../proxy/engine';
import { Listener } from '../proxy/listener/listener';
import type { Settings } from '../config/schema';
import type { ListenAddress } from '../config/values';

/** An engine with the proxy's listener in front: all of a worker, and all of a single process but its admin port. */
export class ProxyServer {
  readonly process: LocalProcess;
  readonly processes = new Processes(() => [this.process]);
  private readonly listener: Listener;
  private accessLog: AccessLog | undefined;
  private isListening = false;
  private draining: Promise<void> | undefined;

  constructor(private readonly engine: Engine) {
    const prefetcher = new Prefetcher(engine);
    engine.pipeline.watchPage = (request, reply) => prefetcher.watch(request, reply);
    this.listener = new Listener(engine);
    this.process = new LocalProcess(engine, () => ({
      connections: this.listener.connectionCount,
      listeners: Number(this.isListening && !this.draining),
    }));
  }

  async listen(): Promise<ListenAddress> {
    this.accessLog = new AccessLog(this.engine);
    const address = await this.listener.listen();
    this.isListening = true;
    return address;
  }

  async reload(settings: Settings): Promise<void> {
    await this.engine.reload(settings);
    this.accessLog?.open(settings.log.file);
    this.engine.log.level = settings.log.level;
  }

  /** Stops accepting, and gives requests in progress `grace` milliseconds to finish. */
  drain(grace: number): Promise<void> {
    return (this.draining ??= this.listener.close(grace));
  }

  async close(grace: number): Promise<void> {
    await this.drain(grace);
    await this.engine.close();
    this.accessLog?.close();
  }
}
