import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { mkdir, readdir, rename, rm, stat, utimes, writeFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf } from '../../../http/problem';

/** A marker that has not been touched for this many milliseconds has lost its process. */
const STALE_AFTER = 10_000;
const HOST = crc32(hostname());
const NAME = /^([0-9a-z-]+)_(\d+)_(\d+)_(\d+|Infinity)_(\d+)_(\d+)_([0-9a-f]+)_\d+$/;

/** A body file that a process has open. */
export interface OpenFile {
  readonly id: string;
  /** The CRC-32 of its cache key. */
  readonly keyHash: number;
  /** What it takes, or has been given room for. */
  readonly bytes: number;
  /** What it is expected to take in the end: 0 if it has been given up, Infinity if it will not be kept. */
  readonly expected: number;
}

interface Marked extends OpenFile {
  readonly name: string;
  readonly host: number;
  readonly pid: number;
}

/**
 * Tells the other processes on a directory of this one's open body files, by an empty file each, whose name says it
 * all. That takes no lock. Where markers cannot be written or read, each process knows only of its own files.
 */
export class Markers {
  private readonly author = randomBytes(6).toString('hex');
  /** By the file, the name that its marker has when the changes under way are done. */
  private readonly names = new Map<OpenFile, Promise<string | undefined>>();
  private made = 0;

  constructor(
    private readonly directory: string,
    private readonly isReadOnly: () => boolean,
  ) {}

  /** Makes or updates the file's marker. */
  async set(file: OpenFile): Promise<void> {
    if (this.isReadOnly()) return;
    const path = this.newPath(file);
    const change = async (old: string | undefined): Promise<string> => {
      await (old ? rename(old, path).catch(() => this.create(path)) : this.create(path));
      return path;
    };
    const previous = this.names.get(file) ?? Promise.resolve(undefined);
    const changed = previous.then((old) => change(old).catch(() => old));
    this.names.set(file, changed);
    await changed;
  }

  /** Makes a marker from within a transaction. */
  setNow(file: OpenFile): void {
    const path = this.newPath(file);
    try {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      writeFileSync(path, '', { mode: 0o600 });
      this.names.set(file, Promise.resolve(path));
    } catch {
      // A purge has to work on a full disk too.
    }
  }

  async delete(file: OpenFile): Promise<void> {
    const name = this.names.get(file);
    this.names.delete(file);
    const path = await name;
    if (path) await rm(path, { force: true }).catch(() => {});
  }

  /** The files that other processes have open. */
  async others(): Promise<Marked[]> {
    const names = await readdir(this.directory).catch(() => []);
    return names.flatMap((name) => {
      const [, id, keyHash, bytes, expected, host, pid, author] = NAME.exec(name) ?? [];
      if (id === undefined || author === this.author) return [];
      return { name, id, keyHash: +keyHash!, bytes: +bytes!, expected: +expected!, host: +host!, pid: +pid! };
    });
  }

  /** Shows that this process is alive. Call it every second or so. */
  async touch(): Promise<void> {
    const now = new Date();
    for (const [file, name] of [...this.names]) {
      const path = await name;
      try {
        if (path) await utimes(path, now, now);
      } catch {
        // Another process took this one for dead.
        if (this.names.get(file) === name) await this.set(file);
      }
    }
  }

  /** Deletes the markers of processes that have died, each after `settle` has dealt with its file. */
  async removeStale(settle: (file: OpenFile) => Promise<void>): Promise<void> {
    for (const marked of this.isReadOnly() ? [] : await this.others()) {
      const path = join(this.directory, marked.name);
      const stats = await stat(path).catch(() => undefined);
      if (!stats || (Math.abs(Date.now() - stats.mtimeMs) < STALE_AFTER && mayBeRunning(marked))) continue;
      await settle(marked);
      await rm(path, { force: true }).catch(() => {});
    }
  }

  private newPath({ id, keyHash, bytes, expected }: OpenFile): string {
    return join(this.directory, [id, keyHash, bytes, expected, HOST, process.pid, this.author, this.made++].join('_'));
  }

  private async create(path: string): Promise<void> {
    try {
      await writeFile(path, '', { mode: 0o600 });
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      await mkdir(this.directory, { mode: 0o700 }).catch(() => {});
      await writeFile(path, '', { mode: 0o600 });
    }
  }
}

function mayBeRunning({ host, pid }: Marked): boolean {
  try {
    return host !== HOST || process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) !== 'ESRCH';
  }
}
