import { constants } from 'node:fs';
import { access, open, readFile, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { readTextFile } from '../../config/text-file';
import { ConfigError } from '../../config/validate';
import { codeOf, messageOf } from '../../http/problem';
import { formatLock, parseLock } from '../../protocols/lock/format';
import { FrozenGate } from '../../protocols/lock/frozen';
import { Lock } from '../../protocols/lock/lock';
import type { LockGate } from '../../protocols/lock/lock-gate';
import { WritingGate } from '../../protocols/lock/writing';
import type { Engine } from '../../proxy/engine';
import { counted } from '../output';
import { PASSED_ON } from './command';
import { DONE_WITHOUT } from './summary';
import type { Setup } from './tool';
import { TOOLS } from './tools';

const MOST_SHOWN = 20;

export interface LockFlags {
  readonly lock?: string;
  readonly frozen?: boolean;
}

export async function readLock(path: string): Promise<Lock> {
  return parseLock(await readTextFile(path), path);
}

/** The lock file of one `ngcache run`. */
export class LockFile {
  readonly setups: readonly Setup[] = TOOLS.map((tool) => ({ connect: () => tool.withoutUpdateCheck }));
  /** What to say after `finish`. */
  readonly lines: string[] = [];
  hasFailed = false;
  private gate!: LockGate;

  /** `destination` is where it is written; a frozen one has none. */
  private constructor(
    private readonly name: string,
    private readonly lock: Lock,
    private readonly destination?: string,
  ) {}

  /** Finds out what is wrong with the file before the command runs. */
  static async open({ lock: name, frozen }: LockFlags): Promise<LockFile> {
    if (!name) throw new ConfigError(frozen ? '--frozen needs --lock FILE' : '--lock: expected the name of a file');
    return frozen ? new LockFile(name, await readLock(name)) : new LockFile(name, new Lock(), await writable(name));
  }

  attach(engine: Engine): void {
    this.gate = this.destination
      ? new WritingGate(engine, this.lock)
      : Object.assign(new FrozenGate(engine, this.lock), { optional: DONE_WITHOUT });
    engine.setGate(this.gate);
  }

  async finish(hasSucceeded: boolean): Promise<void> {
    const { name, destination, gate, lock } = this;
    if (!destination) {
      await unlessInterrupted(gate.settle()).catch((error) => gate.findings.set('The last check', messageOf(error)));
      this.hasFailed = gate.findings.size > 0;
      return this.list(`${counted(gate.findings.size, 'request')} did not match ${name}:`);
    }
    if (!hasSucceeded) return void this.lines.push(`${name} is not written, because the command failed`);
    try {
      await unlessInterrupted(gate.settle());
      await replace(destination, formatLock(lock));
    } catch (error) {
      this.hasFailed = true;
      return void this.lines.push(`${name} is not written: ${messageOf(error)}`);
    }
    this.lines.push(`locked ${counted(lock.answers.size + lock.repositories.size, 'URL')} in ${name}`);
    this.list('not locked exactly:');
  }

  private list(heading: string): void {
    const all = [...this.gate.findings].map(([request, why]) => `  ${request}: ${why}`).sort();
    if (all.length > 0) this.lines.push(heading, ...all.slice(0, MOST_SHOWN));
    if (all.length > MOST_SHOWN) this.lines.push(`  and ${all.length - MOST_SHOWN} more`);
  }
}

/** The file behind the name, which may be a link. */
async function writable(name: string): Promise<string> {
  const path = await realpath(name).catch(() => resolve(name));
  try {
    const known = await stat(path).catch((error) => (codeOf(error) === 'ENOENT' ? undefined : Promise.reject(error)));
    if (known && !known.isFile()) throw new Error('it is not a file');
    if (known) await access(path, constants.W_OK);
    // A slip such as `--lock package-lock.json` must not cost that file.
    if (known && !isLockOrEmpty(await readFile(path))) throw new Error('it exists, and is not a lock file of ngcache');
    await (await open(draftOf(path), 'wx')).close();
    await rm(draftOf(path));
    return path;
  } catch (error) {
    const why = { ENOENT: `there is no directory ${dirname(path)}`, EACCES: 'permission denied' }[codeOf(error) ?? ''];
    throw new ConfigError(`${name}: cannot be written: ${why ?? messageOf(error)}`);
  }
}

/** In any encoding, and even with the marks of a merge conflict. */
function isLockOrEmpty(bytes: Buffer): boolean {
  const text = bytes.toString('latin1').replace(/[\0\x80-\xff]/g, '');
  return text.trim() === '' || /^\s*ngcache-lock\s/m.test(text);
}

/** The file is the old one or the new one, whatever happens. */
async function replace(path: string, text: string): Promise<void> {
  try {
    const file = await open(draftOf(path), 'wx', (await stat(path).catch(() => undefined))?.mode);
    await file
      .writeFile(text)
      .then(() => file.sync())
      .finally(() => file.close());
    await rename(draftOf(path), path);
  } finally {
    await rm(draftOf(path), { force: true });
  }
}

function draftOf(path: string): string {
  return `${path}.${process.pid}.part`;
}

/** The command has ended, so a signal is for this process. */
function unlessInterrupted(work: Promise<void>): Promise<void> {
  return new Promise((resolve, reject) => {
    for (const signal of PASSED_ON) process.once(signal, () => reject(new Error(`interrupted by ${signal}`)));
    work.then(resolve, reject);
  });
}
