import { type Edit, type Entry, type EntryFilter, purging } from '../entry';
import { BodyFile } from './body-file';
import { listEntries, matchingKeys, type Query } from './catalog';
import { type Change, ChangeFeed } from './change-feed';
import { Database } from './database';
import type { StoreDirectory } from './directory';
import { chooseVictims, readUsage, type Usage } from './eviction';
import type { HitTally } from './hit-tally';
import { findOrphans, unlisted } from './orphans';
import { readEntries } from './read-entries';
import { type Rewrite, writeEntries } from './write-entries';
import type { Batch } from './write-queue';

const KEYS_PER_PURGE = 500;
const LARGEST_LOG = 32 * 1024 * 1024;

/** The database and the body files, as operations that each leave them consistent. Any of them can throw. */
export class DiskTier {
  private constructor(
    private readonly database: Database,
    private readonly feed: ChangeFeed,
    private readonly bodies: string,
  ) {}

  static async open(directory: StoreDirectory, maxSize: number, onChange: (change: Change) => void): Promise<DiskTier> {
    const database = await Database.open(directory.database, logSize(maxSize));
    try {
      return new DiskTier(database, await ChangeFeed.join(database.writer, onChange), directory.bodies);
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  read(keys: readonly string[]): Promise<(Entry | undefined)[]> {
    const { reader } = this.database;
    return reader.run(() => readEntries(reader, keys));
  }

  list(query: Query): ReturnType<typeof listEntries> {
    const { browser } = this.database;
    return browser.run(() => listEntries(browser, query));
  }

  usage(): Promise<Usage> {
    const { browser } = this.database;
    return browser.run(() => readUsage(browser));
  }

  async checkIntegrity(): Promise<string[]> {
    const { browser } = this.database;
    const rows = await browser.run(() => browser.all<{ integrity_check: string }>('PRAGMA integrity_check'));
    return rows.map((row) => row.integrity_check).filter((text) => text !== 'ok');
  }

  /** Applies what other processes have changed. */
  catchUp(): Promise<void> {
    const { reader } = this.database;
    return reader.run(() => this.feed.catchUp(reader));
  }

  /**
   * Writes a batch. It is taken only after the purges of other processes have been applied under the write lock, so
   * that it cannot bring back what they removed.
   */
  commit(take: () => Omit<Batch, 'restore'>): Promise<{ rewrites: readonly Rewrite[]; usage: Usage }> {
    const { writer } = this.database;
    return this.freeingFiles(async () => {
      await this.feed.catchUp(writer);
      const { edits, purged } = take();
      const written = await writeEntries(writer, edits);
      const rewritten = written.rewrites.filter(({ before }) => before).map(({ key }) => key);
      await this.feed.publish(writer, { rewritten, purged });
      return { ...written, usage: await readUsage(writer) };
    });
  }

  /** Edits every entry that the filter matches, in short transactions so that other writes get their turn. */
  async editMatching(filter: EntryFilter, edit: Edit, onBatch: (keys: string[]) => void): Promise<number> {
    const { browser } = this.database;
    let count = 0;
    for (let after = ''; ;) {
      const from = after;
      const keys = await browser.run(() => matchingKeys(browser, filter, from, KEYS_PER_PURGE));
      if (keys.length === 0) break;
      await this.commit(() => ({ edits: new Map(keys.map((key) => [key, edit])), purged: [] }));
      onBatch(keys);
      count += keys.length;
      after = keys.at(-1)!;
    }
    await this.shrink();
    return count;
  }

  /** One round of eviction. It takes nothing if another process has made room meanwhile. */
  evict(
    limit: number,
    isSpared: (key: string) => boolean,
  ): Promise<{ victims: string[]; wrapped: boolean; usage: Usage }> {
    const { writer } = this.database;
    return this.freeingFiles(async () => {
      const usage = await readUsage(writer);
      if (usage.bytes <= limit) return { victims: [], wrapped: false, usage, freedFiles: [] };
      const round = await chooseVictims(writer, usage.bytes - limit, isSpared);
      const { freedFiles } = await writeEntries(writer, new Map(round.victims.map((key) => [key, purging])));
      return { ...round, usage: await readUsage(writer), freedFiles };
    });
  }

  /** Gives free pages back to the file system, apart from `spare` bytes that the next writes will reuse. */
  async shrink(spare: number = 0): Promise<void> {
    const { writer } = this.database;
    for (let previous = Infinity; ;) {
      const [row] = await writer.run(() =>
        writer.all<{ pages: number }>(
          'SELECT freelist_count - ? / page_size AS pages FROM pragma_freelist_count, pragma_page_size',
          [Math.floor(spare)],
        ),
      );
      const pages = Math.floor(row!.pages);
      if (pages <= 0 || pages >= previous) return;
      previous = pages;
      await writer.run(() => writer.all(`PRAGMA incremental_vacuum(${Math.min(pages, 2000)})`));
      await writer.run(() => writer.all('PRAGMA wal_checkpoint(PASSIVE)'));
      await this.database.trimLog();
    }
  }

  writeHits(hits: HitTally): Promise<void> {
    const { writer } = this.database;
    return writer.transaction(() => hits.write(writer));
  }

  /** Keeps new downloads from being pointed at a damaged file. */
  async dropDigest(id: string): Promise<void> {
    const { writer } = this.database;
    await writer.run(() => writer.all('UPDATE files SET sha256 = NULL WHERE id = ?', [id]));
  }

  findOrphans(): Promise<string[]> {
    return findOrphans(this.database.browser, this.bodies);
  }

  /** Deletes those of the files that no entry refers to. */
  async removeUnlisted(ids: readonly string[]): Promise<void> {
    for (const id of await unlisted(this.database.writer, ids)) await BodyFile.remove(this.bodies, id);
  }

  wasReplaced(): Promise<boolean> {
    return this.database.wasReplaced();
  }

  close(): Promise<void> {
    return this.database.close();
  }

  private async freeingFiles<Result extends { freedFiles: readonly string[] }>(
    task: () => Promise<Result>,
  ): Promise<Result> {
    const result = await this.database.writer.transaction(task);
    // A file that cannot be deleted now is an orphan, which the next sweep finds.
    await Promise.allSettled(result.freedFiles.map((id) => BodyFile.remove(this.bodies, id)));
    await this.database.trimLog();
    return result;
  }
}

/** The share of the size limit that is kept for SQLite's write-ahead log. */
export function logSize(maxSize: number): number {
  return Math.min(LARGEST_LOG, maxSize / 50);
}
