import { randomUUID } from 'node:crypto';
import { renameSync, writeFileSync } from 'node:fs';
import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { makeDirectory } from '../../config/make-directory';
import { type EntryFilter, matchesFilter } from '../entry';

const MOST_UNSENT = 10_000;

/** Part of the store format: see docs/store.md before changing it. */
export interface Purge {
  readonly filter: EntryFilter;
  readonly soft: boolean;
  /** The process that made it, and has applied it already. */
  readonly author: string;
  /** When it was made, by the clock of its own node. */
  readonly at?: number;
  /** It follows from a request, and no operator asked for it. */
  readonly isInvalidation?: boolean;
}

/**
 * The purges made on a cache directory that have not reached a shared tier. Each is a file, so it outlives its
 * process, no other process overwrites it, and any of them can send it.
 */
export class Outbox {
  private readonly purges = new Map<string, Purge>();

  constructor(private readonly dir: string) {}

  get isEmpty(): boolean {
    return this.purges.size === 0;
  }

  /** Whether one of them may be of this key. */
  covers(key: string): boolean {
    return [...this.purges.values()].some(({ filter }) => matchesFilter(filter, key));
  }

  /** The file is written before this returns, and so before any client is told of the purge. */
  add(purge: Purge): void {
    const replaced = this.purges.size >= MOST_UNSENT ? [...this.purges.keys()] : [];
    if (replaced.length > 0) purge = { filter: { all: true }, soft: true, author: purge.author };
    const id = randomUUID();
    this.purges.set(id, purge);
    try {
      makeDirectory(this.dir);
      writeFileSync(join(this.dir, id), JSON.stringify(purge));
      renameSync(join(this.dir, id), this.pathOf(id));
    } catch {
      // With a failing disk it is still sent from memory.
    }
    void this.remove(replaced);
  }

  /** By id, with those of other processes. */
  async list(): Promise<Map<string, Purge>> {
    for (const name of await readdir(this.dir).catch(() => [])) {
      const id = name.slice(0, -'.json'.length);
      if (!name.endsWith('.json') || this.purges.has(id)) continue;
      const text = await readFile(this.pathOf(id), 'utf8').catch(() => undefined);
      if (text !== undefined) this.purges.set(id, parse(text));
    }
    return new Map(this.purges);
  }

  async remove(ids: readonly string[]): Promise<void> {
    for (const id of ids) this.purges.delete(id);
    await Promise.allSettled(ids.map((id) => rm(this.pathOf(id))));
  }

  private pathOf(id: string): string {
    return join(this.dir, `${id}.json`);
  }
}

/** A file that a power cut has emptied may have named anything. */
function parse(text: string): Purge {
  try {
    const purge = JSON.parse(text) as Purge;
    if (Object.keys(purge.filter).length === 1) return purge;
  } catch {
    // Handled below.
  }
  return { filter: { all: true }, soft: true, author: '' };
}
