import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { binding, type Handle } from './binding';

/** A thread that has had nothing to do for this long ends, in milliseconds. */
const IDLE_TIME = 30_000;

/** `TRUNCATE` also gives the log's room back. */
export type CheckpointMode = 'RESTART' | 'TRUNCATE';

/** Moves the write-ahead log into the database on a thread of its own, because that waits for the disk. */
export class Checkpointer {
  private thread: Worker | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly path: string,
    private readonly logSize: number,
  ) {}

  get isStarted(): boolean {
    return this.thread !== undefined;
  }

  /** One at a time. Rejects only if there can be no thread; a checkpoint that fails leaves the log as it is. */
  async run(mode: CheckpointMode): Promise<void> {
    clearTimeout(this.timer);
    const thread = (this.thread ??= new Worker(`(${serve.toString()})(require)`, {
      eval: true,
      // The program's own preloads and flags are not for this thread.
      execArgv: ['--no-warnings'],
      env: {},
      workerData: { module: binding().module, path: this.path, logSize: Math.ceil(this.logSize) },
    }).on('error', () => (this.thread = undefined)));
    thread.ref();
    thread.postMessage(mode);
    await once(thread, 'message');
    thread.unref();
    this.timer = setTimeout(() => void this.stop(), IDLE_TIME).unref();
  }

  async stop(): Promise<void> {
    const { thread } = this;
    this.thread = undefined;
    clearTimeout(this.timer);
    await thread?.terminate();
  }
}

/** The thread's whole program. It is passed as text, so it must use nothing from around it. */
function serve(load: NodeJS.Require): void {
  type Constructor = new (path: string) => Handle;
  const { parentPort, workerData } = load('node:worker_threads') as typeof import('node:worker_threads');
  const { existsSync } = load('node:fs') as typeof import('node:fs');
  const { module, path, logSize } = workerData as { module: string; path: string; logSize: number };
  const loaded = load(module) as Constructor & { DatabaseSync?: Constructor };
  parentPort!.on('message', (mode: CheckpointMode) => {
    let handle: Handle | undefined;
    try {
      if (existsSync(path)) handle = new (loaded.DatabaseSync ?? loaded)(path);
      handle?.exec(`PRAGMA busy_timeout = 250; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = ${logSize}`);
      // Most is copied without keeping other processes from writing. The first write to a new log waits for the disk.
      handle?.exec(`PRAGMA wal_checkpoint(PASSIVE); PRAGMA wal_checkpoint(${mode}); PRAGMA user_version = 0`);
    } catch {
      // The next write meets the same fault, and reports it.
    }
    handle?.close();
    parentPort!.postMessage(null);
  });
}
