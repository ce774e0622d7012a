import { spawn } from 'node:child_process';
import { chownSync, closeSync, openSync, readdirSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Scope } from './scope';

const NOBODY = 65534;
const START_LIMIT = 30_000;
const STOP_LIMIT = 20_000;

interface Launch {
  command: readonly string[];
  /** Receives `output.log`, which holds stdout and stderr. */
  directory: string;
  core?: number;
  variables?: NodeJS.ProcessEnv;
  /** For servers that will not run as root. When we are root, they and their directory go to `nobody`. */
  unprivileged?: boolean;
}

/** A server process in a group of its own, so that it can be ended with all that it started. */
export class Child {
  readonly pid: number;
  readonly exited: Promise<void>;
  readonly logFile: string;
  isRunning = true;
  private readonly name: string;
  private sparesGroup = false;

  constructor(scope: Scope, { command, directory, core, variables, unprivileged }: Launch) {
    this.name = command.join(' ');
    this.logFile = join(directory, 'output.log');
    const log = openSync(this.logFile, 'w');
    const user = unprivileged && process.getuid?.() === 0 ? handOver(directory) : {};
    const [program, ...args] = core === undefined ? command : ['taskset', '-c', String(core), ...command];
    const env = { ...environment(), ...variables };
    const child = spawn(program!, args, { stdio: ['ignore', log, log], detached: true, env, ...user });
    closeSync(log);
    if (child.pid === undefined) throw new Error(`Could not run ${this.name}`);
    this.pid = child.pid;
    this.exited = new Promise((resolve) => {
      child.once('exit', () => {
        if (!this.sparesGroup) this.signalGroup('SIGKILL');
        this.isRunning = false;
        resolve();
      });
    });
    scope.defer(() => this.stop());
  }

  /** The start of what it has written. */
  get output(): string {
    const file = openSync(this.logFile, 'r');
    const buffer = Buffer.alloc(16_384);
    const length = readSync(file, buffer);
    closeSync(file);
    return buffer.toString('utf8', 0, length);
  }

  /** Polls until `probe` gives something truthy. */
  async until<Found>(probe: () => Found | Promise<Found>): Promise<NonNullable<Found>> {
    for (const deadline = Date.now() + START_LIMIT; this.isRunning && Date.now() < deadline; await sleep(5)) {
      const found = await probe();
      if (found) return found;
    }
    throw new Error(`${this.name} did not start:\n${this.output}`);
  }

  /** Asks first, so that the process can flush its store or write a profile. */
  async stop(): Promise<void> {
    if (!this.isRunning) return;
    process.kill(this.pid, 'SIGTERM');
    const timer = setTimeout(() => this.signalGroup('SIGKILL'), STOP_LIMIT);
    await this.exited;
    clearTimeout(timer);
  }

  async kill(): Promise<void> {
    this.signalGroup('SIGKILL');
    await this.exited;
  }

  /** As `kill -9 PID` does. What the process started is left to end by itself, or to the caller. */
  async killAlone(): Promise<void> {
    this.sparesGroup = true;
    if (this.isRunning) process.kill(this.pid, 'SIGKILL');
    await this.exited;
  }

  private signalGroup(signal: NodeJS.Signals): void {
    try {
      if (this.isRunning) process.kill(-this.pid, signal);
    } catch {
      // The group is empty already.
    }
  }
}

function handOver(directory: string): { uid: number; gid: number } {
  for (const name of ['', ...readdirSync(directory, { recursive: true, encoding: 'utf8' })]) {
    chownSync(join(directory, name), NOBODY, NOBODY);
  }
  return { uid: NOBODY, gid: NOBODY };
}

/** The user's own proxy settings must not change what is measured, or where traffic goes. */
function environment(): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^NGCACHE_|_proxy$/i.test(name)));
}
