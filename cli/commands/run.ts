import { mkdtemp, rm } from 'node:fs/promises';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import spawn from 'cross-spawn';
import { codeOf } from '../../http/problem';
import { formatSize } from '../../config/quantities';
import type { Stats } from '../../proxy/activity/stats';
import type { Settings } from '../../config/schema';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { environmentFor } from '../run/environment';
import { planFor } from '../run/plan';
import { privateSettings } from '../run/settings';
import { User } from '../run/user';
import { UNTUNED_ENVIRONMENT } from '../../server/tuning';
import { startInstance } from '../../server/instance';
import { createLogger } from '../../server/logger';
import { warn } from '../output';

const PASSED_ON: NodeJS.Signals[] =
  process.platform === 'win32'
    ? ['SIGINT', 'SIGTERM']
    : ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'];

/** `ngcache run`: a private proxy on the shared cache, for one command. */
export async function run(sources: ConfigSources, command: string, args: string[]): Promise<void> {
  const settings = privateSettings(await loadSettings(sources));
  const user = new User(UNTUNED_ENVIRONMENT, [command, ...args]);
  const { setups, inherited } = await planFor(user, settings);
  const log = await createLogger(settings.log.level, 'stderr');
  const instance = await startInstance(settings, { log, inherited, role: 'run' });
  let scratch: string | undefined;
  let ending: number | NodeJS.Signals;
  try {
    scratch = await mkdtemp(join(tmpdir(), 'ngcache-run-'));
    const { interception, route } = instance.engine.config;
    const roots = [(await interception.authority()).certificate, ...route.roots];
    ending = await runToEnd(
      command,
      args,
      environmentFor(user, setups, { url: instance.url, roots, directory: scratch }),
    );
  } finally {
    await instance.close(0);
    if (scratch) await rm(scratch, { recursive: true, force: true });
  }
  // With nobody to pass them to, they end a process that waits for a reader of its log.
  for (const signal of PASSED_ON) process.removeAllListeners(signal);
  warn(summaryOf(instance.engine.stats, settings));
  process.exitCode = typeof ending === 'number' ? ending : 128 + constants.signals[ending];
  // Ending by the same signal tells a calling shell to stop its script too. SIGUSR1 would start Node's inspector.
  if (typeof ending === 'string' && ending !== 'SIGUSR1') process.kill(process.pid, ending);
}

function runToEnd(command: string, args: string[], env: NodeJS.ProcessEnv): Promise<number | NodeJS.Signals> {
  const child = spawn(command, args, { env, stdio: 'inherit' });
  for (const signal of PASSED_ON) process.on(signal, () => child.kill(signal));
  return new Promise((resolve) => {
    child.on('exit', (code, signal) => resolve(code ?? signal!));
    child.on('error', (error) => {
      const isMissing = codeOf(error) === 'ENOENT';
      warn(`cannot run ${command}: ${isMissing ? 'no such command' : error.message}`);
      resolve(isMissing ? 127 : 126);
    });
  });
}

function summaryOf({ byResult, saved }: Stats, settings: Settings): string {
  const { hit, stale, revalidated, miss, pass, error } = byResult;
  const answered = [hit, stale, revalidated, miss, pass];
  const requests = answered.reduce((sum, totals) => sum + totals.requests, error.requests);
  const fetched = answered.reduce((sum, totals) => sum + totals.bytes, -saved.bytes);
  const failed =
    error.requests > 0 ? `, ${error.requests} ${settings.cache.offline ? 'not available offline' : 'failed'}` : '';
  return `${saved.requests} of ${requests} requests from the cache, ${formatSize(saved.bytes)} saved, ${formatSize(fetched)} downloaded${failed}`;
}
