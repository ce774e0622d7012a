import { onSignal } from '../signals';
import type { LocalProcess } from '../../admin/process';
import type { Settings } from '../../config/schema';
import type { ListenAddress } from '../../config/values';
import { Engine } from '../../proxy/engine';
import { createLogger } from '../logger';
import { Serving } from '../serving';
import { tuneRuntime } from '../tuning';
import { connect } from './channel';
import { serveHandOffs } from './hand-off';
import type { PrimaryMethods } from './primary';
import { listenPrivately } from './private-socket';
import { WorkerTier } from './tier';

/** What the primary can ask of a worker. */
class WorkerMethods {
  private serving: Serving | undefined;

  async start(settings: Settings, admin: ListenAddress | undefined): Promise<ListenAddress> {
    const engine = await Engine.open(settings, {
      log: await createLogger(settings.log.level, 'stdout'),
      role: 'worker',
    });
    const tier = new WorkerTier(engine.cache, primary);
    engine.cache.shared.tiers.unshift(tier);
    if (admin) engine.dialer.ownListeners.set('admin', admin);
    const handOffs = serveHandOffs(engine, (request, reply) => tier.accept(request, reply));
    const address = await listenPrivately((socket) => handOffs.emit('connection', socket));
    await primary.reachableAt(address);
    this.serving = new Serving(engine);
    return this.serving.listen();
  }

  ask(question: keyof LocalProcess, args: unknown[]): unknown {
    return (this.serving!.process[question] as (...values: unknown[]) => unknown)(...args);
  }

  async reload(settings: Settings): Promise<void> {
    await this.serving!.reload(settings);
  }

  /** The worker goes on answering the others until the primary lets go of it. */
  async drain(grace: number): Promise<void> {
    await this.serving?.drain(grace);
  }

  async close(): Promise<void> {
    await this.serving?.close(0);
  }
}

export type { WorkerMethods };

tuneRuntime();
// A terminal sends these to the whole process group. The primary decides what comes of them.
onSignal(() => {});
const primary = connect<PrimaryMethods>(process as Parameters<typeof connect>[0], new WorkerMethods());
void primary.ready();
