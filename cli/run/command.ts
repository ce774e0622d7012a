import type { ChildProcess } from 'node:child_process';
import { readFileSync } from 'node:fs';
import spawn from 'cross-spawn';
import { GroupProbe } from './group-probe';

/** An exit code, the signal that ended the command, or why it did not start. */
export type Ending = number | NodeJS.Signals | Error;

const IS_WINDOWS = process.platform === 'win32';

export const PASSED_ON: readonly NodeJS.Signals[] = IS_WINDOWS
  ? ['SIGINT', 'SIGTERM']
  : ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'];

/** A terminal signals the whole process group, and so does many a CI runner. A Windows console does the like. */
export function watchGroup(): GroupProbe | undefined {
  return IS_WINDOWS ? undefined : new GroupProbe(PASSED_ON);
}

/** Runs the command on this process's terminal. Each signal reaches it once. */
export async function runToEnd(
  command: string,
  args: string[],
  env: NodeJS.ProcessEnv,
  group: GroupProbe | undefined,
): Promise<Ending> {
  const passOn = async (signal: NodeJS.Signals): Promise<void> => {
    const hasArrived = group ? (await group.wasSent(signal)) && isInOurGroup(child) : signal === 'SIGINT';
    if (!hasArrived) child.kill(signal);
  };
  await group?.ready;
  // First, or a signal could end this process and leave the command running.
  for (const signal of PASSED_ON) process.on(signal, () => void passOn(signal));
  const child = spawn(command, args, { env, stdio: 'inherit' });
  return new Promise<Ending>((resolve) => {
    child.on('exit', (code, signal) => resolve(code ?? signal!));
    child.on('error', resolve);
  }).finally(() => group?.close());
}

/** `timeout` and `setsid` leave it. Without /proc there is no telling, and most commands stay. */
function isInOurGroup({ pid }: ChildProcess): boolean {
  const groupOf = (id: number | undefined): string | undefined =>
    readFileSync(`/proc/${id}/stat`, 'latin1').replace(/.*\) /s, '').split(' ')[2];
  try {
    return groupOf(pid) === groupOf(process.pid);
  } catch {
    return true;
  }
}
