import { LocalMember } from '../admin/member';
import { Members } from '../admin/members';
import { Prefetcher } from '../client/prefetch/prefetcher';
import { AccessLog } from '../proxy/activity/access-log';
import type { Engine } from '../proxy/engine';
import { Front } from '../proxy/front/front';
import type { Settings } from '../proxy/settings/schema';
import type { ListenAddress } from '../proxy/settings/values';

/** An engine with the proxy's listener in front: all of a worker, and all of a single process but its admin port. */
export class Serving {
  readonly member: LocalMember;
  readonly members = new Members(() => [this.member]);
  private readonly front: Front;
  private accessLog: AccessLog | undefined;
  private isListening = false;
  private draining: Promise<void> | undefined;

  constructor(private readonly engine: Engine) {
    const prefetcher = new Prefetcher(engine);
    engine.pipeline.watchPage = (request, reply) => prefetcher.watch(request, reply);
    this.front = new Front(engine);
    this.member = new LocalMember(engine, () => ({
      connections: this.front.connectionCount,
      listeners: Number(this.isListening && !this.draining),
    }));
  }

  async listen(): Promise<ListenAddress> {
    this.accessLog = new AccessLog(this.engine);
    const address = await this.front.listen();
    this.isListening = true;
    return address;
  }

  async reload(settings: Settings): Promise<void> {
    await this.engine.reload(settings);
    this.accessLog?.open(settings.log.file);
    this.engine.log.level = settings.log.level;
  }

  /** Stops accepting, and gives transfers `grace` milliseconds to finish. */
  drain(grace: number): Promise<void> {
    return (this.draining ??= this.front.close(grace));
  }

  async close(grace: number): Promise<void> {
    await this.drain(grace);
    await this.engine.close();
    this.accessLog?.close();
  }
}
