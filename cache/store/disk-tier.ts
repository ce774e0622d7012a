import { statSync } from 'node:fs';
import { type Edit, type Entry, type EntryFilter, purging } from '../entry';
import { BodyFile } from './bodies/body-file';
import type { OpenFile } from './bodies/markers';
import { findOrphans, unlisted } from './bodies/orphans';
import type { Listing, OpenFiles } from './bodies/space';
import { listEntries, matchingKeys, type Query } from './catalog';
import type { Change, ChangeFeed } from './change-feed';
import { type Database, PAGE_SIZE } from './sqlite/database';
import { chooseVictims, listedSizes, readUnused, readUsage, type Usage } from './eviction';
import type { HitTally } from './hit-tally';
import { readEntries } from './read-entries';
import { type FreedFile, type Rewrite, writeEntries } from './write-entries';
import type { Batch } from './write-queue';
import type { Connection } from './sqlite/connection';

const KEYS_PER_PURGE = 500;
const PAGES_PER_VACUUM = 1000;
/** Readers meet a lock only for moments, as when a log is recovered. In milliseconds. */
const LOOKUP_PATIENCE = 100;
const LARGEST_LOG = 32 * 1024 * 1024;

export interface TierListener {
  changed(change: Change): void;
  /** Body files of so many bytes are about to leave the database. The result is called when they are deleted. */
  deleting(bytes: number): () => Promise<void>;
}

/** The database and the body files, as operations that each leave them consistent. Any of them can throw. */
export class DiskTier {
  constructor(
    protected readonly database: Database,
    private readonly feed: ChangeFeed,
    private readonly bodies: string,
    private readonly maxSize: number,
    private readonly listener: TierListener,
  ) {}

  /** `withUnwritten` applies the edits that are not in the database at the moment of the read. */
  read(
    keys: readonly string[],
    withUnwritten: (key: string, stored?: Entry) => Entry | undefined,
  ): Promise<(Entry | undefined)[]> {
    const read = async (sql: Connection): Promise<(Entry | undefined)[]> =>
      (await readEntries(sql, keys)).map((stored, index) => withUnwritten(keys[index]!, stored));
    return this.database.sql.snapshot(read, LOOKUP_PATIENCE);
  }

  list(query: Query): ReturnType<typeof listEntries> {
    return this.database.sql.step((sql) => listEntries(sql, query));
  }

  usage(): Promise<Usage> {
    return this.database.sql.run(readUsage);
  }

  /** Counts the database's free pages too, beyond `spare` bytes of them. */
  listing(ids: readonly string[], spare: number): Promise<Listing> {
    return this.database.sql.snapshot((sql) => ({
      bytes: readUsage(sql).bytes + Math.max(0, this.unused(sql) - spare),
      sizes: listedSizes(sql, ids),
    }));
  }

  /** What the database's file takes beyond its pages in use. */
  unusedBytes(): Promise<number> {
    return this.database.sql.run((sql) => this.unused(sql));
  }

  async checkIntegrity(): Promise<string[]> {
    const rows = await this.database.sql.run((sql) =>
      sql.all<{ integrity_check: string }>('PRAGMA main.integrity_check'),
    );
    return rows.map((row) => row.integrity_check).filter((text) => text !== 'ok');
  }

  /** Applies what other processes have changed. */
  catchUp(): Promise<void> {
    return this.database.sql.run((sql) => this.feed.catchUp(sql));
  }

  /**
   * Writes a batch. It is taken only after the purges of other processes have been applied under the write lock, so
   * that it cannot bring back what they removed.
   */
  commit(
    take: () => Pick<Batch, 'edits' | 'purged'>,
    committed?: () => void,
  ): Promise<{ rewrites: readonly Rewrite[] }> {
    return this.freeingFiles(async (sql) => {
      this.feed.catchUp(sql);
      const { edits, purged } = take();
      const written = await writeEntries(sql, edits);
      // Another process may hold in memory what has been evicted.
      const rewritten = written.rewrites.filter(({ before, after }) => before || !after).map(({ key }) => key);
      this.feed.publish(sql, { rewritten, purged });
      return written;
    }, committed);
  }

  /** Edits every entry that the filter matches, in short transactions so that other writes get their turn. */
  async editMatching(filter: EntryFilter, edit: Edit, onBatch: (keys: string[]) => void): Promise<number> {
    let count = 0;
    let after = '';
    await this.database.inSteps(KEYS_PER_PURGE, async (most) => {
      const keys = await this.database.sql.run((sql) => matchingKeys(sql, filter, after, most));
      if (keys.length === 0) return false;
      await this.commit(() => ({ edits: new Map(keys.map((key) => [key, edit])), purged: [] }));
      onBatch(keys);
      count += keys.length;
      after = keys.at(-1)!;
      return true;
    });
    await this.shrink();
    return count;
  }

  /** One round of eviction. It takes nothing if another process has made room meanwhile. */
  evict(
    limit: number,
    open: OpenFiles,
    isSpared: (key: string) => boolean,
  ): Promise<{ victims: string[]; wrapped: boolean; fits: boolean }> {
    return this.freeingFiles(async (sql) => {
      const excess = (): number =>
        open.total({ bytes: readUsage(sql).bytes, sizes: listedSizes(sql, open.ids) }) - limit;
      const before = excess();
      if (before <= 0) return { victims: [], wrapped: false, fits: true, freedFiles: [] };
      const round = chooseVictims(sql, before, isSpared);
      const { freedFiles } = await writeEntries(sql, new Map(round.victims.map((key) => [key, purging])));
      return { ...round, fits: excess() <= 0, freedFiles };
    });
  }

  /** Gives free pages back to the file system, apart from `spare` bytes that the next writes will reuse. */
  async shrink(spare: number = 0): Promise<void> {
    const { database } = this;
    const statement = 'SELECT freelist_count - ? / page_size AS pages FROM pragma_freelist_count, pragma_page_size';
    // The pages that it moves go through the log.
    const step = Math.min(PAGES_PER_VACUUM, Math.ceil(logSize(this.maxSize) / 4 / PAGE_SIZE));
    let previous = Infinity;
    await database.inSteps(step, async (most) => {
      const [row] = await database.sql.run((sql) => sql.all<{ pages: number }>(statement, [spare]));
      const pages = Math.floor(row!.pages);
      if (pages <= 0 || pages >= previous) return false;
      await database.write((sql) => sql.exec(`PRAGMA incremental_vacuum(${Math.min(pages, most)})`));
      previous = pages;
      return true;
    });
    // The file shrinks only with a checkpoint.
    if ((await this.unusedBytes()) > spare + PAGE_SIZE) await database.checkpoint();
  }

  async writeHits(hits: HitTally): Promise<void> {
    // Each row may put a page of its own in the log.
    const step = Math.ceil(logSize(this.maxSize) / 2 / PAGE_SIZE);
    const keys = hits.keys();
    for (let start = 0; start < keys.length; start += step)
      await this.database.write((sql) => hits.write(sql, keys.slice(start, start + step)));
  }

  /** Keeps new downloads from being pointed at a damaged file. */
  async dropDigest(id: string): Promise<void> {
    await this.database.write((sql) => sql.all('UPDATE files SET sha256 = NULL WHERE id = ?', [id]));
  }

  findOrphans(): Promise<string[]> {
    return findOrphans(this.database.sql, this.bodies);
  }

  /** Deletes those of the files that no entry refers to. */
  async removeUnlisted(ids: readonly string[]): Promise<void> {
    for (const id of await unlisted(this.database.sql, ids)) await BodyFile.remove(this.bodies, id);
  }

  /** The ids of the body files without a digest, which the partial ones are among. */
  async partialFiles(): Promise<string[]> {
    const rows = await this.database.sql.run((sql) =>
      sql.all<{ id: string }>('SELECT id FROM files WHERE sha256 IS NULL'),
    );
    return rows.map(({ id }) => id);
  }

  /** Counts a file at the size that it may have reached before its process died. */
  async raiseSize({ id, bytes }: OpenFile): Promise<void> {
    await this.database.write((sql) => sql.all('UPDATE files SET size = max(size, ?) WHERE id = ?', [bytes, id]));
  }

  regainRoom(): Promise<void> {
    return this.database.regainRoom();
  }

  wasReplaced(): Promise<boolean> {
    return this.database.wasReplaced();
  }

  beginClosing(): void {
    this.database.sql.beginClosing();
  }

  close(): Promise<void> {
    return this.database.close();
  }

  private unused(sql: Connection): number {
    return readUnused(sql, statSync(this.database.path, { throwIfNoEntry: false })?.size ?? 0);
  }

  private async freeingFiles<Result extends { freedFiles: readonly FreedFile[] }>(
    task: (sql: Connection) => Promise<Result>,
    committed?: () => void,
  ): Promise<Result> {
    const whenDeleted: (() => Promise<void>)[] = [];
    try {
      const result = await this.database.write(async (sql) => {
        const done = await task(sql);
        whenDeleted.push(this.listener.deleting(done.freedFiles.reduce((sum, { size }) => sum + size, 0)));
        return done;
      });
      committed?.();
      // A file that cannot be deleted now is an orphan, which the next sweep finds.
      await Promise.allSettled(result.freedFiles.map(({ id }) => BodyFile.remove(this.bodies, id)));
      return result;
    } finally {
      for (const deleted of whenDeleted) await deleted();
    }
  }
}

/** The share of the size limit that is kept for SQLite's write-ahead log. */
export function logSize(maxSize: number): number {
  return Math.min(LARGEST_LOG, maxSize / 50);
}
