import { type ChildProcess, spawn as spawnPlainly } from 'node:child_process';
import { readFileSync } from 'node:fs';
import spawn from 'cross-spawn';

/** An exit code, the signal that ended the command, or why it did not start. */
export type Ending = number | NodeJS.Signals | Error;

const IS_WINDOWS = process.platform === 'win32';

export const PASSED_ON: readonly NodeJS.Signals[] = IS_WINDOWS
  ? ['SIGINT', 'SIGTERM']
  : ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'];

/** Runs the command on this process's terminal. Each signal reaches it once. */
export function runToEnd(command: string, args: string[], env: NodeJS.ProcessEnv): Promise<Ending> {
  const group = IS_WINDOWS ? undefined : new GroupProbe();
  const child = spawn(command, args, { env, stdio: 'inherit' });
  // A terminal signals the whole process group, and so does many a CI runner. A Windows console does the like.
  const passOn = async (signal: NodeJS.Signals): Promise<void> => {
    const hasArrived = group ? (await group.wasSent(signal)) && isInOurGroup(child) : signal === 'SIGINT';
    if (!hasArrived) child.kill(signal);
  };
  for (const signal of PASSED_ON) process.on(signal, () => void passOn(signal));
  return new Promise<Ending>((resolve) => {
    child.on('exit', (code, signal) => resolve(code ?? signal!));
    child.on('error', resolve);
  }).finally(() => group?.close());
}

/**
 * Node does not say whether a signal was for this process or for its group. So an idle `cat` waits in the group: a
 * signal for the group ends it, and otherwise the end of its input does.
 */
class GroupProbe {
  private cat = startCat();
  private isClosed = false;

  async wasSent(signal: NodeJS.Signals): Promise<boolean> {
    const asked = this.cat;
    // At once, as a second Ctrl-C may follow closely.
    if (!this.isClosed) this.cat = startCat();
    asked.process.stdin?.end();
    return (await asked.ended) === signal;
  }

  close(): void {
    this.isClosed = true;
    this.cat.process.kill('SIGKILL');
  }
}

function startCat(): { process: ChildProcess; ended: Promise<NodeJS.Signals | null> } {
  // SIGQUIT would leave a core file.
  const cat = spawnPlainly('/bin/sh', ['-c', 'ulimit -c 0; exec cat'], { stdio: ['pipe', 'ignore', 'ignore'] });
  cat.stdin?.on('error', () => {});
  const ended = new Promise<NodeJS.Signals | null>((resolve) =>
    cat.on('exit', (_, signal) => resolve(signal)).on('error', () => resolve(null)),
  );
  return { process: cat, ended };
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
