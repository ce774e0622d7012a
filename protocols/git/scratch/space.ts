import { randomUUID } from 'node:crypto';
import type { Stats } from 'node:fs';
import { lstat, mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { codeOf } from '../../../http/problem';
import type { ObjectFormat } from '../wire/commands';
import { ScratchRepository } from './repository';

/** In milliseconds. A clone is often followed by more requests, as for a partial clone's blobs. */
const IDLE_TIME = 60_000;
const MOST_IDLE = 4;
/** Each push adds a pack and a have, which slow every git command. Twice what a new repository can start with. */
const MOST_PACKS = 512;
/** In milliseconds. Each answer changes the folder, so after this long it is left over, whoever has its process ID now. */
const LONGEST_UNCHANGED = 3_600_000;
const FOLDER = /^ngcache-git-(\d+)-\w{6}$/;

interface Slot {
  name: string;
  readonly made: Promise<{ path: string; repository: ScratchRepository }>;
  repository?: ScratchRepository;
  users: number;
  timer?: NodeJS.Timeout;
}

/** The scratch repositories of this process, in the system's temporary directory. */
export class ScratchSpace {
  /** Least recently used first. */
  private readonly slots = new Map<string, Slot>();
  private readonly removals = new Set<Promise<unknown>>();
  private isClosed = false;

  constructor(private readonly maxSize: () => number) {}

  /** The repository stays until `work` is done, and every git that it started. */
  async use<Result>(
    url: string,
    format: ObjectFormat,
    work: (repository: ScratchRepository) => Promise<Result>,
  ): Promise<Result> {
    if (this.isClosed) throw new Error('The proxy is closing.');
    const name = `${format} ${url}`;
    if (this.slots.size === 0) this.sweep();
    this.setAside(name);
    const slot: Slot = this.slots.get(name) ?? { name, made: make(format, () => this.makeRoom()), users: 0 };
    this.slots.delete(name);
    this.slots.set(name, slot);
    clearTimeout(slot.timer);
    slot.users++;
    const { repository } = await slot.made.catch((error) => (this.remove(slot), Promise.reject(error)));
    slot.repository = repository;
    try {
      return await work(repository);
    } catch (error) {
      // It may be full, or something may have cleaned the temporary directory.
      if (slot.users === 1) this.remove(slot);
      throw error;
    } finally {
      void repository.idle().then(() => this.release(slot));
    }
  }

  /** Removes what processes that were killed have left. */
  sweep(directory: string = tmpdir()): void {
    const sweep = async (): Promise<void> => {
      for (const name of await readdir(directory)) {
        const [, owner] = FOLDER.exec(name) ?? [];
        if (owner === undefined) continue;
        const path = join(directory, name);
        const stats = await lstat(path).catch(() => undefined);
        if (stats && stats.uid === (process.getuid?.() ?? stats.uid) && isLeftOver(Number(owner), stats))
          await removeFolder(path);
      }
    };
    this.track(sweep());
  }

  async close(): Promise<void> {
    this.isClosed = true;
    for (const slot of this.slots.values()) this.remove(slot);
    await Promise.all(this.removals);
  }

  /** Makes room for bytes that a repository has counted, or throws. */
  private makeRoom(): void {
    const isOver = (): boolean =>
      [...this.slots.values()].reduce((sum, { repository }) => sum + (repository?.size ?? 0), 0) > this.maxSize();
    if (isOver()) for (const slot of this.idle()) this.remove(slot);
    if (isOver()) throw new Error('The scratch repositories would be larger than cache.maxSize.');
  }

  /** One with too many packs gets no new users, or overlapping ones would keep it for ever. The last one removes it. */
  private setAside(name: string): void {
    const slot = this.slots.get(name);
    if (!slot || !hasTooManyPacks(slot)) return;
    this.slots.delete(name);
    slot.name = randomUUID();
    this.slots.set(slot.name, slot);
  }

  private idle(): Slot[] {
    return [...this.slots.values()].filter(({ users }) => users === 0);
  }

  private release(slot: Slot): void {
    if (--slot.users > 0 || this.slots.get(slot.name) !== slot) return;
    if (hasTooManyPacks(slot)) return this.remove(slot);
    slot.timer = setTimeout(() => this.remove(slot), IDLE_TIME).unref();
    for (const oldest of this.idle().slice(0, -MOST_IDLE)) this.remove(oldest);
  }

  private remove(slot: Slot): void {
    if (this.slots.get(slot.name) !== slot) return;
    this.slots.delete(slot.name);
    clearTimeout(slot.timer);
    this.track(slot.made.then(({ path, repository }) => repository.stop().then(() => removeFolder(path))));
  }

  private track(removal: Promise<void>): void {
    const over: Promise<unknown> = removal.catch(() => {}).then(() => this.removals.delete(over));
    this.removals.add(over);
  }
}

function hasTooManyPacks({ repository }: Slot): boolean {
  return (repository?.taken.size ?? 0) > MOST_PACKS;
}

/** mkdtemp makes a folder that only this user can read. */
async function make(format: ObjectFormat, makeRoom: () => void): Slot['made'] {
  const path = await mkdtemp(join(tmpdir(), `ngcache-git-${process.pid}-`));
  try {
    return { path, repository: await ScratchRepository.create(path, format, makeRoom) };
  } catch (error) {
    await removeFolder(path);
    throw error;
  }
}

function removeFolder(path: string): Promise<void> {
  return rm(path, { recursive: true, force: true, maxRetries: 3 });
}

function isLeftOver(owner: number, { mtimeMs }: Stats): boolean {
  // In a container, the next start has the same process ID.
  if (owner === process.pid) return Date.now() - mtimeMs > 1000 * process.uptime();
  return !isRunning(owner) || Date.now() - mtimeMs > LONGEST_UNCHANGED;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}
