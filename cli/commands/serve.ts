import { availableParallelism } from 'node:os';
import { setTimeout as delay } from 'node:timers/promises';
import { printable } from '../../proxy/activity/printable';
import { messageOf } from '../../http/problem';
import { formatSize } from '../../config/quantities';
import { WorkerPool } from '../../server/workers/primary';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { exit, exitAfterLog } from '../../server/exit';
import { type Instance, startInstance } from '../../server/instance';
import { createLogger } from '../../server/logger';
import { onSignal } from '../../server/signals';

/** How long a start may go on after a signal to stop, in milliseconds. It may be waiting for another host. */
const START_GRACE = 3000;

/** `ngcache serve` */
export async function serve(sources: ConfigSources): Promise<void> {
  const starting = start(sources);
  let reloading: Promise<unknown> = starting.catch(() => {});
  const stopped = untilStopped(() => {
    reloading = reloading.then(async () => reload(await starting, sources)).catch(() => {});
  });
  let logWait = 0;
  try {
    const instance = await Promise.race([starting, stopped.then(() => delay(START_GRACE, undefined, { ref: false }))]);
    if (!instance) return await exit();
    announce(instance);
    instance.engine.log.info({ signal: await stopped }, 'Stopping; transfers in progress may finish');
    logWait = instance.engine.config.settings.timeouts.shutdown;
    await instance.close();
  } finally {
    void exitAfterLog(logWait);
  }
}

async function start(sources: ConfigSources): Promise<Instance> {
  const settings = await loadSettings(sources);
  // Analysers of Squid's format expect nothing else among its lines.
  const log = await createLogger(settings.log.level, settings.log.format === 'squid' ? 'stderr' : 'stdout');
  const count = settings.workers === 'auto' ? availableParallelism() : settings.workers;
  return startInstance(settings, { log }, count > 1 ? (engine) => new WorkerPool(engine, count) : undefined);
}

async function reload(instance: Instance, sources: ConfigSources): Promise<void> {
  const { log } = instance.engine;
  try {
    await instance.reload(await loadSettings(sources));
    log.info('The configuration was reloaded');
  } catch (error) {
    log.error({ cause: messageOf(error) }, 'The configuration was not reloaded; the old one stays in force');
  }
}

/** The first signal asks for an orderly stop, and a second one insists. SIGHUP counts only until the first. */
function untilStopped(onHangUp: () => void): Promise<string> {
  let stoppedAt: number | undefined;
  return new Promise((resolve) =>
    onSignal((signal) => {
      if (signal === 'SIGHUP') return stoppedAt === undefined ? onHangUp() : undefined;
      stoppedAt ??= performance.now();
      // npm passes on the Ctrl-C that this process has had from the terminal already.
      if (performance.now() - stoppedAt > 500) void exit(1);
      resolve(signal);
    }),
  );
}

function announce({ url, adminUrl, engine }: Instance): void {
  const { dir, maxSize } = engine.config.cache;
  const { hostname, port } = new URL(url);
  const curl = `curl -x ${url} http://example.com/`;
  const browser = `set the HTTP and HTTPS proxy to ${hostname}, port ${port || 80}`;
  if (!process.stdout.isTTY) {
    return engine.log.info({ proxy: url, admin: adminUrl, cache: dir, curl, browser }, 'ngcache is listening');
  }
  const lines = [
    `ngcache is listening on ${url}`,
    '',
    `  curl       ${curl}`,
    `  tools      export http_proxy=${url} https_proxy=${url}`,
    `  browser    ${browser}`,
    ...(adminUrl ? [`  dashboard  ${adminUrl}/`] : []),
    `  cache      ${printable(dir)}, up to ${formatSize(maxSize)}`,
  ];
  process.stdout.write(`${lines.join('\n')}\n\n`);
}
