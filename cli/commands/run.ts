import { rm } from 'node:fs/promises';
import { constants } from 'node:os';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { codeOf } from '../../http/problem';
import { saveCompiledCode, UNTUNED_ENVIRONMENT } from '../../server/tuning';
import { warn } from '../output';
import { type Ending, PASSED_ON, runToEnd, watchGroup } from '../run/command';
import { commandFor, makeDirectory } from '../run/environment';
import { isDependencyAt } from '../run/installation';
import type { LockFlags } from '../run/lock-file';
import { planFor } from '../run/plan';
import { privateSettings } from '../run/settings';
import { Summary } from '../run/summary';
import { awaitUploads, bucketTotals } from '../run/uploads';
import { User } from '../run/user';

/** `ngcache run`: a private proxy on the shared cache, for one command. */
export async function run(
  sources: ConfigSources,
  command: string,
  args: string[],
  flags: LockFlags,
  onStart: () => void,
): Promise<void> {
  const hasLock = flags.lock !== undefined || flags.frozen;
  const lock = hasLock ? await (await import('../run/lock-file.js')).LockFile.open(flags) : undefined;
  const settings = privateSettings(await loadSettings(sources));
  const user = new User(UNTUNED_ENVIRONMENT, [command, ...args]);
  // Other programs start first: they run while the proxy's code loads, and a small process forks faster.
  const group = watchGroup();
  const [{ setups, inherited, advice }, { startInstance }, { createLogger }] = await Promise.all([
    planFor(user, settings),
    import('../../server/instance.js'),
    import('../../server/logger.js'),
  ]);
  const log = await createLogger(settings.log.level, 'stderr');
  const instance = await startInstance(settings, { log, inherited, role: 'run' });
  const { engine, url } = instance;
  const summary = new Summary(settings.cache.offline);
  engine.observers.add((exchange) => summary.add(exchange));
  lock?.attach(engine);
  let directory: string | undefined;
  let ending: Ending | undefined;
  try {
    directory = await makeDirectory();
    const roots = [(await engine.config.interception.authority()).certificate, ...engine.config.route.roots];
    const { program, environment } = commandFor(user, [...setups, ...(lock?.setups ?? [])], { url, roots, directory });
    // A new file in a directory that the command is removing would make it fail.
    if (isDependencyAt(user.directory)) saveCompiledCode();
    onStart();
    ending = await runToEnd(program, args, environment, group);
    await lock?.finish(ending === 0);
  } finally {
    await awaitUploads(engine.bucket, ending, instance.close(0));
    // A daemon may still be writing there.
    if (directory) await rm(directory, { recursive: true, force: true, maxRetries: 3 }).catch(() => {});
  }
  // With nobody to pass them to, they end a process that waits for a reader of its log.
  for (const signal of PASSED_ON) process.removeAllListeners(signal);
  if (ending instanceof Error) {
    const isMissing = codeOf(ending) === 'ENOENT';
    warn(`cannot run ${command}: ${isMissing ? 'no such command' : ending.message}`);
    process.exitCode = isMissing ? 127 : 126;
    return;
  }
  summary.lines(engine.stats, ending === 0, advice, bucketTotals(engine.bucket)).forEach(warn);
  process.exitCode = typeof ending === 'number' ? ending : 128 + constants.signals[ending];
  lock?.lines.forEach(warn);
  if (lock?.hasFailed) process.exitCode ||= 1;
  // Ending by the same signal tells a calling shell to stop its script too. SIGUSR1 would start Node's inspector.
  if (typeof ending === 'string' && ending !== 'SIGUSR1') process.kill(process.pid, ending);
}
