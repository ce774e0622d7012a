import { onSignal } from '../signals';
import { PROTOCOLS } from '../../protocols';
import { MIRROR_KINDS } from '../../protocols/mirrors';
import { Engine } from '../../proxy/engine';
import { createLogger } from '../logger';
import { ProxyServer } from '../proxy-server';
import { tuneRuntime } from '../tuning';
import { connect } from './channel';
import { serveHandOffs } from './hand-off';
import { holdingIndexes } from './index-reply';
import type { PrimaryMethods, WorkerMethods } from './methods';
import { listenPrivately } from './private-socket';
import { WorkerTier } from './tier';

let server: ProxyServer | undefined;
let store: Engine['cache']['store'] | undefined;

const methods: WorkerMethods = {
  async start(settings, admin) {
    const engine = await Engine.open(settings, {
      protocols: [...PROTOCOLS, holdingIndexes(() => primary.settleIndexes())],
      mirrorKinds: MIRROR_KINDS,
      log: await createLogger(settings.log.level, 'stdout'),
      role: 'worker',
    });
    store = engine.cache.store;
    const tier = new WorkerTier(engine.cache, primary);
    engine.cache.shared.tiers.unshift(tier);
    if (admin) engine.dialer.ownListeners.set('admin', admin);
    const handOffs = serveHandOffs(engine, (request, reply) => tier.accept(request, reply));
    const address = await listenPrivately((socket) => handOffs.emit('connection', socket));
    await primary.reachableAt(address);
    server = new ProxyServer(engine);
    return server.listen();
  },
  ask: (question, args) => (server!.process[question] as (...values: unknown[]) => unknown)(...args),
  invalidate: (key) => store?.invalidate(key),
  reload: (settings) => server!.reload(settings),
  drain: async (grace) => server?.drain(grace),
  close: async () => server?.close(0),
};

tuneRuntime();
// A terminal sends these to the whole process group. The primary decides what comes of them.
onSignal(() => {});
const primary = connect<PrimaryMethods>(process as Parameters<typeof connect>[0], methods);
void primary.ready();
