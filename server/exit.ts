import { setTimeout as delay } from 'node:timers/promises';
import { logProgress } from '../proxy/activity/log-stream';

/** A log that has taken nothing for this long is taken to have no reader, in milliseconds. */
const STALLED_AFTER = 1000;

/** Lets the process end by itself while its log is being read, for about `limit` milliseconds at most. */
export async function exitAfterLog(limit: number): Promise<void> {
  const deadline = performance.now() + limit;
  let before: number;
  do {
    before = logProgress();
    await delay(STALLED_AFTER, undefined, { ref: false });
  } while (logProgress() !== before && performance.now() < deadline);
  await exit();
}

/** `process.exit` waits for the thread pool, so only a signal ends a process that is stuck in a read or write there. */
export async function exit(code?: number): Promise<void> {
  for (let tries = 0; tries < 20; tries++, await delay(15))
    if (!process.getActiveResourcesInfo().some((name) => name.startsWith('FSReq')))
      process.exit(code ?? process.exitCode);
  process.removeAllListeners('SIGTERM').kill(process.pid, 'SIGTERM');
}
