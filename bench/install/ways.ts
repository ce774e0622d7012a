import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LOOPBACK } from '../harness/ports';
import type { Scope } from '../harness/scope';
import { untilIdle } from '../harness/usage';
import type { RunningProxy } from '../proxies/contract';
import { MAIN, startNgcache } from '../proxies/ngcache';
import { install, type Install, type Stage } from './install';
import { startVerdaccio } from './verdaccio';

export type State = 'cold' | 'warm' | 'offline';

export interface Setting extends Stage {
  /** A PEM file of the origin's root, for programs that do not read the system's. */
  roots: string;
  nodeOptions: readonly string[];
}

/** One way to the registry. Each call starts from an empty cache. */
type Way = (scope: Scope, setting: Setting) => Promise<Partial<Record<State, Install>>>;

export const WAYS = {
  async direct(_, setting) {
    return { cold: await install(setting, { variables: { NODE_EXTRA_CA_CERTS: setting.roots } }) };
  },

  async run(scope, setting) {
    const file = join(scope.directory('ngcache'), 'proxy.config.json');
    const run = [...setting.nodeOptions, MAIN, 'run', '--config', file];
    const through = (...flags: string[]): Promise<Install> =>
      install(setting, { prefix: [process.execPath, ...run, ...flags, '--'] });
    const useCache = (dir: string): void =>
      writeFileSync(file, JSON.stringify({ cache: { dir }, https: { caDir: 'ca' } }));
    // The CA is made once for an installation, and so is no part of a cold run.
    useCache('other');
    execFileSync(process.execPath, [...run, '--', 'true'], { env: { PATH: process.env.PATH }, stdio: 'pipe' });
    useCache('cache');
    return { cold: await through(), warm: await through(), offline: await through('--offline') };
  },

  async mirror(scope, setting) {
    const { mirror } = setting.workload;
    const config = { mirrors: { [mirror]: true } };
    return coldAndWarm(setting, await startNgcache(scope, { config, nodeOptions: setting.nodeOptions }), `/${mirror}/`);
  },

  async verdaccio(scope, setting) {
    return coldAndWarm(setting, await startVerdaccio(scope, setting.roots), '/');
  },
} satisfies Record<string, Way>;

export type WayName = keyof typeof WAYS;

/** A server is there before the build, so its start is not timed. */
async function coldAndWarm(stage: Stage, { port, child }: RunningProxy, path: string): ReturnType<Way> {
  const once = async (): Promise<Install> => {
    await untilIdle(child.pid);
    return install(stage, { variables: stage.workload.pointAt(`http://${LOOPBACK}:${port}${path}`) });
  };
  return { cold: await once(), warm: await once() };
}
