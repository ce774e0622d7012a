import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Child } from '../harness/child';
import { LOOPBACK } from '../harness/ports';
import type { Scope } from '../harness/scope';
import type { Contender, RunningProxy } from './contract';

export const MAIN = join(__dirname, '../../cli/main.js');

export interface NgcacheOptions {
  /** Sections of the configuration file. Listeners and the cache directory are filled in. */
  config?: { cache?: object; log?: object; [section: string]: unknown };
  /** That of an earlier instance, to start again on its cache. */
  directory?: string;
  core?: number;
  nodeOptions?: readonly string[];
  variables?: NodeJS.ProcessEnv;
}

export interface Ngcache extends RunningProxy {
  readonly directory: string;
  readonly cacheDirectory: string;
  readonly adminUrl: string;
  /** From the spawn to the line that says it listens. */
  readonly startupMs: number;
  /** Calls the admin API. */
  api<Answer>(path: string, method?: string): Promise<Answer>;
}

/** Runs the built command line, as a user would. Its log goes to a file. */
export async function startNgcache(scope: Scope, options: NgcacheOptions = {}): Promise<Ngcache> {
  const { config = {}, directory = scope.directory('ngcache'), core, nodeOptions = [], variables } = options;
  const cacheDirectory = join(directory, 'cache');
  const file = join(directory, 'proxy.config.json');
  const settings = {
    listen: `${LOOPBACK}:0`,
    admin: { listen: `${LOOPBACK}:0` },
    ...config,
    cache: { dir: cacheDirectory, ...config.cache },
    log: { level: 'info', access: false, ...config.log },
  };
  writeFileSync(file, JSON.stringify(settings));

  const began = performance.now();
  const command = [process.execPath, ...nodeOptions, MAIN, '--config', file];
  const child = new Child(scope, { command, directory, core, variables });
  const line = await child.until(() => /^\{.*"proxy":.*\}$/m.exec(child.output));
  const startupMs = performance.now() - began;
  const { proxy, admin: adminUrl } = JSON.parse(line[0]) as { proxy: string; admin: string };

  async function api<Answer>(path: string, method = 'GET'): Promise<Answer> {
    // A busy client can reuse a connection just as the server closes it for being idle.
    const headers = { connection: 'close' };
    const response = await fetch(adminUrl + path, { method, headers, signal: AbortSignal.timeout(120_000) });
    if (!response.ok) throw new Error(`${method} ${path} gave ${response.status}: ${await response.text()}`);
    return (await response.json()) as Answer;
  }
  return { port: Number(new URL(proxy).port), child, directory, cacheDirectory, adminUrl, startupMs, api };
}

export function ngcacheContender(nodeOptions: readonly string[]): Contender {
  return {
    name: 'ngcache',
    version: `on Node ${process.versions.node}`,
    abilities: ['forward', 'tunnel', 'intercept', 'http2'],
    async start(scope, { memorySize, diskSize, core, originCa }) {
      const cache = { memorySize, maxSize: diskSize };
      if (!originCa) return startNgcache(scope, { config: { cache }, core, nodeOptions });
      const directory = scope.directory('ngcache');
      writeFileSync(join(directory, 'origin-ca.pem'), originCa);
      const config = { cache, https: { intercept: [LOOPBACK], caDir: 'ca' }, upstream: { ca: 'origin-ca.pem' } };
      const ngcache = await startNgcache(scope, { config, directory, core, nodeOptions });
      return { ...ngcache, ca: await (await fetch(`${ngcache.adminUrl}/ca.pem`)).text() };
    },
  };
}
