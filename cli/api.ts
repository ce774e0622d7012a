import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { HttpError, parseQuery } from '../admin/http';
import { LocalProcess } from '../admin/process';
import { Processes } from '../admin/processes';
import { Operations } from '../admin/operations';
import type { Call } from '../admin/route';
import { routes } from '../admin/routes';
import type { StatsView } from '../admin/shapes';
import { codeOf } from '../http/problem';
import { isLoopbackHost } from '../http/addresses';
import { MIRROR_KINDS } from '../protocols/mirrors';
import { Engine, type EngineOptions } from '../proxy/engine';
import { localUrl } from '../proxy/listener/listen';
import type { Settings } from '../config/schema';
import { type ConfigSources, loadSettings } from '../config/sources';
import { createLogger } from '../server/logger';

const PROBE_TIMEOUT = 5000;

export type Query = Record<string, string | number | boolean | undefined>;

/** The admin API: that of a running proxy, or the same routes over the store itself. */
export interface Api {
  call<Answer>(method: string, path: string, query?: Query, body?: object): Promise<Answer>;
}

/** `fills` says that the command adds to the cache, and so has to keep it within its size. */
export async function withApi<Result>(
  sources: ConfigSources,
  use: (api: Api) => Promise<Result>,
  fills = false,
): Promise<Result> {
  const settings = await loadSettings(sources);
  const running = await findProxy(settings);
  return running ? use(running) : withEngine(settings, fills, (engine) => use(localApi(engine)));
}

/** Opens the store itself: that of the running proxy if there is one, which first writes out what it holds. */
export async function withStore<Result>(
  sources: ConfigSources,
  fills: boolean,
  use: (engine: Engine) => Promise<Result>,
): Promise<Result> {
  const settings = await loadSettings(sources);
  const { dir, maxSize } = (await findProxy(settings))?.stats.store ?? settings.cache;
  return withEngine({ ...settings, cache: { ...settings.cache, dir, maxSize } }, fills, use);
}

export function operationsOf(engine: Engine): Operations {
  const own = new LocalProcess(engine);
  return new Operations(engine, new Processes(() => [own]));
}

/** The proxy that the configuration describes, if it is running. */
export async function findProxy({ admin, cache }: Settings): Promise<RunningProxy | undefined> {
  if (!admin.listen || admin.listen.port === 0) return undefined;
  const proxy = new RunningProxy(localUrl(admin.listen), admin.token);
  try {
    proxy.stats = JSON.parse(
      await text(await proxy.open('GET', '/api/stats', {}, undefined, AbortSignal.timeout(PROBE_TIMEOUT))),
    ) as StatsView;
  } catch (error) {
    if (codeOf(error) === 'ECONNREFUSED') return undefined;
    if (error instanceof HttpError && error.status === 401) {
      const what = admin.token === null ? 'wants a token' : 'refused the token';
      throw new Error(`${proxy.url} ${what}: set admin.token or NGCACHE_ADMIN_TOKEN.`, { cause: error });
    }
    throw new Error(`${proxy.url} does not answer like ngcache's admin port; check admin.listen.`, { cause: error });
  }
  // The default port may be held by a proxy with another cache than the one that was asked about.
  const isAnother =
    cache.dir !== null && proxy.stats.store.dir !== cache.dir && isLoopbackHost(new URL(proxy.url).hostname);
  return isAnother ? undefined : proxy;
}

class RunningProxy implements Api {
  stats!: StatsView;

  constructor(
    readonly url: string,
    private readonly token: string | null,
  ) {}

  async call<Answer>(method: string, path: string, query?: Query, body?: object): Promise<Answer> {
    return JSON.parse(await text(await this.open(method, path, query, body))) as Answer;
  }

  async open(
    method: string,
    path: string,
    query: Query = {},
    body?: object,
    signal?: AbortSignal,
  ): Promise<IncomingMessage> {
    const headers = this.token === null ? {} : { Authorization: `Bearer ${this.token}` };
    // An agent of its own, so that a proxy in the environment is not used.
    const asking = request(`${this.url}${path}?${parametersOf(query)}`, { method, headers, signal, agent: false });
    const [response] = (await once(asking.end(body && JSON.stringify(body)), 'response')) as [IncomingMessage];
    if (response.statusCode === 200) return response;
    throw new HttpError(response.statusCode!, (JSON.parse(await text(response)) as { error: string }).error);
  }
}

export async function withEngine<Result>(
  settings: Settings,
  fills: boolean,
  use: (engine: Engine) => Promise<Result>,
  options: Partial<EngineOptions> = {},
): Promise<Result> {
  const engine = await Engine.open(settings, {
    log: await createLogger('warn', 'stderr'),
    mirrorKinds: MIRROR_KINDS,
    role: fills ? undefined : 'inspector',
    ...options,
  });
  try {
    const { failure } = engine.cache.store;
    if (failure !== undefined) throw new Error(`The cache in ${engine.config.cache.dir} cannot be opened: ${failure}`);
    return await use(engine);
  } finally {
    await engine.close();
  }
}

export function localApi(engine: Engine): Api {
  const operations = operationsOf(engine);
  return {
    async call<Answer>(method: string, path: string, query: Query = {}, body?: object): Promise<Answer> {
      const route = routes.find((candidate) => candidate.method === method && candidate.path === path)!;
      // Routes that answer with JSON do not touch the request or the response.
      const call = { operations, body, query: route.query ? parseQuery(route.query, parametersOf(query)) : {} };
      return (await route.handle(call as Call<Record<string, unknown>, unknown>)) as Answer;
    },
  };
}

function parametersOf(query: Query): URLSearchParams {
  return new URLSearchParams(
    Object.entries(query).flatMap(([name, value]) =>
      value === undefined ? [] : [[name, String(value)] as [string, string]],
    ),
  );
}
