import type { SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import type { CacheSettings, Clock } from '../cache/contract';
import { type Origin, targetAt } from '../http/target';
import { Rulebook } from '../policy/rules/rulebook';
import type { Rule } from '../policy/rules/ruling';
import { AccessControl } from './access/access-control';
import { type FilterRegistry, loadPlugins } from './filters/registry';
import { gatherRules } from '../config/rule-sources';
import type { Settings } from '../config/schema';
import { cacheDirectory } from '../config/validate';
import type { Mirror, MirrorKindFactory } from './mirrors/contract';
import type { ProtocolFactory } from './protocol';
import { Interception } from './tls/interception';
import { listenerContext } from './tls/listener-context';
import { fetchFile } from './upstream/fetch-file';
import type { Network } from './upstream/dialer/network';
import { type Inherited, Route, type UpstreamConfig } from './upstream/dialer/route';

/** The settings with everything that is compiled or read from them. A reload replaces it as a whole, or not at all. */
export interface LoadedConfig extends UpstreamConfig {
  readonly cache: CacheSettings;
  readonly access: AccessControl;
  readonly interception: Interception;
  readonly listenerContext: SecureContext | undefined;
  readonly rulebook: Rulebook;
  readonly plugins: FilterRegistry;
  readonly mirrors: ReadonlyMap<Mirror['kind'], readonly Mirror[]>;
}

/** What the engine is given from outside. */
export interface EngineParts {
  readonly log: Logger;
  readonly clock: Clock;
  readonly network: Network;
  /** Those that the program registers, beside those of the plugins. */
  readonly filters?: FilterRegistry;
  readonly protocols?: readonly ProtocolFactory[];
  readonly mirrorKinds?: readonly MirrorKindFactory[];
  readonly inherited?: Inherited;
  /**
   * An `inspector` only looks into the cache, and must not evict from it. A `worker` has a primary beside it.
   * `run` serves one command, which may have started servers of its own.
   */
  readonly role?: 'inspector' | 'worker' | 'run';
}

const LOCALHOST: Rule = {
  name: 'run: localhost',
  match: {
    regex: String.raw`^https?://(?:(?:[^/]+\.)?localhost\.?|127(?:\.\d+){3}|0\.0\.0\.0|\[::(?:1?|ffff:7f\w\w:\w+)\])(?::\d+)?/`,
  },
  local: true,
};

/** Throws a ConfigError if a file that the settings name cannot be used. */
export async function loadConfig(
  settings: Settings,
  { log, clock, network, inherited, role }: EngineParts,
): Promise<LoadedConfig> {
  const isInspector = role === 'inspector';
  const access = await AccessControl.load(settings.access, clock);
  const route = await Route.load(settings.upstream, inherited);
  const interception = await Interception.load(settings.https);
  // Whoever only looks into the cache need not be able to read the key. The primary warns for its workers.
  const context = isInspector ? undefined : await listenerContext(settings.tls, role === 'worker' ? undefined : log);
  const plugins = await loadPlugins(isInspector ? [] : settings.plugins);
  const rules = await gatherRules(settings, (url) => fetchFile(url, { settings, route }, network, clock), log);
  const cache = cacheSettings(settings, !isInspector);
  const rulebook = new Rulebook(role === 'run' ? [...rules, LOCALHOST] : rules);
  const isLocal = (origin: Origin): boolean => rulebook.route('GET', targetAt(origin, '/')).ruling.isLocal;
  return {
    settings,
    cache,
    access,
    route,
    interception,
    listenerContext: context,
    rulebook,
    plugins,
    isLocal,
    mirrors: mirrorsByKind(settings.mirrors),
  };
}

function cacheSettings(settings: Settings, evicts: boolean): CacheSettings {
  const { maxSize, memorySize, maxObjectSize, offline, record } = settings.cache;
  return {
    dir: cacheDirectory(settings),
    maxSize,
    memorySize,
    maxObjectSize: Math.min(maxObjectSize ?? maxSize / 2, maxSize),
    offline,
    record,
    evicts,
    maxVariants: settings.limits.variants,
    crowdTimeout: settings.timeouts.crowd,
    retries: settings.upstream.retries,
    retryDelay: settings.upstream.retryDelay,
  };
}

function mirrorsByKind(mirrors: Settings['mirrors']): LoadedConfig['mirrors'] {
  const byKind = new Map<Mirror['kind'], Mirror[]>();
  for (const [name, mirror] of Object.entries(mirrors))
    byKind.set(mirror.kind, [...(byKind.get(mirror.kind) ?? []), { ...mirror, name }]);
  return byKind;
}
