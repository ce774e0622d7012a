import { type ChildProcess, spawn } from 'node:child_process';

/** libuv lets look-ups have half of its threads. */
const THREADS = 256;
const MOST_PROCESSES = 8;
/** In milliseconds. */
const IDLE_TIME = 60_000;

// It kills itself, because an ordinary exit waits for every look-up. Ctrl-C is for the parent to act on.
const PROGRAM = `
  process.title = 'ngcache resolver';
  process.on('SIGINT', () => {}).on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
  process.on('message', ({ id, name, family }) =>
    require('node:dns').lookup(name, { family, all: true }, (error, found = []) =>
      process.send({ id, code: error?.code, addresses: found.map(({ address }) => address) }, () => {})));`;

interface Reply {
  readonly code?: string;
  readonly addresses: string[];
}

const running = new Set<ResolverProcess>();

/**
 * Asks `getaddrinfo`, in another process: a call cannot be cancelled, holds one of a few threads, and holds up the
 * exit. Resolves to undefined if no such process can be had.
 */
export async function askSystem(name: string, family: 4 | 6): Promise<Reply | undefined> {
  try {
    const free = [...running].find(({ hasRoom }) => hasRoom);
    return await (free ?? (running.size < MOST_PROCESSES ? new ResolverProcess() : undefined))?.ask(name, family);
  } catch {
    return undefined;
  }
}

class ResolverProcess {
  private readonly child: ChildProcess;
  private readonly waiting = new Map<number, (reply: Reply | undefined) => void>();
  private readonly idle: NodeJS.Timeout;
  private count = 0;

  constructor() {
    const env = { ...process.env, NODE_OPTIONS: '', ELECTRON_RUN_AS_NODE: '1', UV_THREADPOOL_SIZE: String(THREADS) };
    this.child = spawn(process.execPath, ['-e', PROGRAM], {
      env,
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      windowsHide: true,
    });
    this.child.on('error', () => this.stop()).on('exit', () => this.stop());
    this.child.on('message', (reply: Reply & { id: number }) => {
      this.waiting.get(reply.id)?.(reply);
      this.waiting.delete(reply.id);
    });
    this.child.unref();
    this.child.channel?.unref();
    this.idle = setTimeout(() => this.stop(), IDLE_TIME).unref();
    running.add(this);
  }

  get hasRoom(): boolean {
    return this.waiting.size < THREADS / 2;
  }

  ask(name: string, family: 4 | 6): Promise<Reply | undefined> {
    this.idle.refresh();
    return new Promise((resolve) => {
      this.waiting.set(++this.count, resolve);
      this.child.send({ id: this.count, name, family });
    });
  }

  private stop(): void {
    running.delete(this);
    clearTimeout(this.idle);
    if (this.child.pid) this.child.kill('SIGKILL');
    for (const resolve of this.waiting.values()) resolve(undefined);
  }
}
