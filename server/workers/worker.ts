import { onSignal } from '../signals';
import { Engine } from '../../proxy/engine';
import { createLogger } from '../logger';
import { Serving } from '../serving';
import { tuneRuntime } from '../tuning';
import { connect } from './channel';
import { serveHandOffs } from './hand-off';
import type { PrimaryMethods, WorkerMethods } from './methods';
import { listenPrivately } from './private-socket';
import { WorkerTier } from './tier';

let serving: Serving | undefined;

const methods: WorkerMethods = {
  async start(settings, admin) {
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
    serving = new Serving(engine);
    return serving.listen();
  },
  ask: (question, args) => (serving!.process[question] as (...values: unknown[]) => unknown)(...args),
  reload: (settings) => serving!.reload(settings),
  drain: async (grace) => serving?.drain(grace),
  close: async () => serving?.close(0),
};

tuneRuntime();
// A terminal sends these to the whole process group. The primary decides what comes of them.
onSignal(() => {});
const primary = connect<PrimaryMethods>(process as Parameters<typeof connect>[0], methods);
void primary.ready();
