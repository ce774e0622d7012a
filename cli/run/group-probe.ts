import { type ChildProcess, spawn } from 'node:child_process';
import type { Socket } from 'node:net';

/**
 * Node does not say whether a signal was for this process or for its group. So a shell waits in the group, and prints
 * the name of each signal that it gets. It also answers each empty line with one, and by then has named every signal
 * that was sent before.
 */
export class GroupProbe {
  /** Resolves when the shell misses no more signals. */
  readonly ready: Promise<void>;
  private readonly shell: ChildProcess;
  private questions: { signal: NodeJS.Signals; answer(wasSent: boolean): void }[] = [];
  private named: string[] = [];
  private asked = 0;
  private answered = 0;
  private isGone = false;

  constructor(signals: readonly NodeJS.Signals[]) {
    const traps = signals.map((signal) => `trap 'echo ${signal}; trapped=1' ${signal.slice('SIG'.length)}`);
    // `read` fails alike at a signal and at the end of its input.
    const loop = 'while trapped=; read -r line && echo || [ "$trapped" ]; do :; done';
    this.shell = spawn('/bin/sh', ['-c', [...traps, loop].join('\n')], { env: {}, stdio: ['pipe', 'pipe', 'ignore'] });
    const { stdin, stdout } = this.shell;
    // It ends with this process, and must not keep that alive.
    this.shell.unref();
    (stdout as Socket | null)?.unref();
    let rest = '';
    stdin?.on('error', () => {});
    stdout?.on('data', (bytes: Buffer) => {
      const lines = (rest + bytes.toString()).split('\n');
      rest = lines.pop()!;
      for (const line of lines) this.hear(line);
    });
    this.ready = new Promise((resolve) => {
      const gone = (): void => {
        this.isGone = true;
        this.answerAll();
        resolve();
      };
      stdout?.once('data', () => resolve());
      this.shell.on('error', gone).on('close', gone);
    });
    this.ask();
  }

  /** Whether the group was sent a signal that this process has just got. To be called once for each. */
  wasSent(signal: NodeJS.Signals): Promise<boolean> {
    return new Promise((answer) => {
      this.questions.push({ signal, answer });
      this.ask();
    });
  }

  close(): void {
    this.shell.kill('SIGKILL');
  }

  private ask(): void {
    if (this.isGone) return this.answerAll();
    this.asked++;
    this.shell.stdin?.write('\n');
  }

  private hear(line: string): void {
    if (line !== '') {
      this.named.push(line);
      // The shell may be the quicker of the two. By its next answer, this process has got the signal as well.
      this.ask();
    } else {
      const answered = ++this.answered;
      // Node reports signals after input, so it takes a whole turn of the event loop to have seen them all.
      setImmediate(() => setImmediate(() => answered === this.asked && this.answerAll()));
    }
  }

  /** A name that is left over is of a signal that the kernel merged with another here, and is forgotten. */
  private answerAll(): void {
    for (const { signal, answer } of this.questions) {
      const index = this.named.indexOf(signal);
      if (index >= 0) this.named.splice(index, 1);
      answer(index >= 0);
    }
    this.questions = [];
    this.named = [];
  }
}
