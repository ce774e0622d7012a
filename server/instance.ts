import type { Processes } from '../admin/processes';
import type { AdminServer } from '../admin/server';
import { checkAdminSettings } from '../admin/settings';
import { PROTOCOLS } from '../protocols';
import { MIRROR_KINDS } from '../protocols/mirrors';
import { Engine, type EngineOptions } from '../proxy/engine';
import { localUrl } from '../proxy/listener/listen';
import type { Settings } from '../config/schema';
import type { ListenAddress } from '../config/values';
import { ProxyServer } from './proxy-server';

/** A running proxy with its two listeners. */
export interface Instance {
  readonly engine: Engine;
  readonly url: string;
  readonly adminUrl: string | undefined;
  /** If it throws, the old settings stay in force. */
  reload(settings: Settings): Promise<void>;
  /** Stops accepting, gives requests in progress `grace` milliseconds to finish, and writes out the store. */
  close(grace?: number): Promise<void>;
}

/** What serves the proxy port: this process, or workers. It owns the engine. */
export interface Service {
  readonly processes: Processes;
  listen(): Promise<ListenAddress>;
  reload(settings: Settings): Promise<void>;
  close(grace: number): Promise<void>;
}

export async function startInstance(
  settings: Settings,
  options: EngineOptions,
  serviceFor: (engine: Engine) => Service = (engine) => new ProxyServer(engine),
): Promise<Instance> {
  checkAdminSettings(settings.admin);
  const engine = await Engine.open(settings, { ...options, protocols: PROTOCOLS, mirrorKinds: MIRROR_KINDS });
  const service = serviceFor(engine);
  let admin: AdminServer | undefined;
  let closing: Promise<unknown> | undefined;
  const close = async (grace: number = engine.config.settings.timeouts.shutdown): Promise<void> =>
    void (await (closing ??= Promise.all([admin?.close(), service.close(grace)])));
  const reload = async (next: Settings): Promise<void> => {
    checkAdminSettings({ listen: settings.admin.listen, token: next.admin.token });
    await service.reload(next);
  };
  try {
    // The admin port first, so that no request can reach it through the proxy before it is known.
    let adminUrl: string | undefined;
    if (settings.admin.listen) {
      admin = await adminServerFor(engine, service.processes);
      adminUrl = localUrl(await admin.listen(settings.admin.listen));
    }
    return { engine, url: localUrl(await service.listen()), adminUrl, reload, close };
  } catch (error) {
    await close(0);
    throw error;
  }
}

/** `run` has none, and does not load it. */
async function adminServerFor(engine: Engine, processes: Processes): Promise<AdminServer> {
  const { AdminServer } = await import('../admin/server.js');
  const { Operations } = await import('../admin/operations.js');
  return new AdminServer(engine, new Operations(engine, processes));
}
