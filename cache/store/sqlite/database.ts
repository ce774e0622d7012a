import { statSync } from 'node:fs';
import { rename, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../../../http/problem';
import { resultOf } from './binding';
import { Checkpointer, type CheckpointMode } from './checkpointer';
import { Connection, type Task } from './connection';
import { LogLimit } from './log-limit';
import { KEYV_VIEW } from './records';
import type { Reserve } from './reserve';

export const PAGE_SIZE = 4096;
/** In milliseconds: a checkpoint comes this long after the last write, and at the latest this long after the first. */
const QUIET_TIME = 500;
const LONGEST_IN_LOG = 5000;
/** Enough to get from a thousand items at a time to one. */
const MOST_FAILURES = 8;

/** Part of the store format: see docs/store.md before changing it. */
const SCHEMA = [
  'CREATE TABLE IF NOT EXISTS records (key VARCHAR(255) PRIMARY KEY, value TEXT)',
  `CREATE TABLE entries (
     id INTEGER PRIMARY KEY, url TEXT NOT NULL UNIQUE, size INTEGER NOT NULL, pinned INTEGER NOT NULL,
     hits INTEGER NOT NULL DEFAULT 0, visited INTEGER NOT NULL DEFAULT 0)`,
  'CREATE INDEX entries_by_size ON entries (size)',
  'CREATE INDEX entries_by_hits ON entries (hits)',
  'CREATE TABLE tags (tag TEXT, url TEXT, PRIMARY KEY (tag, url)) WITHOUT ROWID',
  'CREATE TABLE blobs (id TEXT PRIMARY KEY, bytes BLOB NOT NULL)',
  'CREATE TABLE files (id TEXT PRIMARY KEY, size INTEGER NOT NULL, refs INTEGER NOT NULL, sha256 TEXT) WITHOUT ROWID',
  'CREATE INDEX files_by_content ON files (sha256)',
  'CREATE TABLE changes (seq INTEGER PRIMARY KEY, at INTEGER NOT NULL, author TEXT NOT NULL, change TEXT NOT NULL)',
  'CREATE TABLE totals (entries INTEGER NOT NULL, file_bytes INTEGER NOT NULL, hand INTEGER NOT NULL)',
  'INSERT INTO totals VALUES (0, 0, 0)',
  'CREATE TRIGGER file_added AFTER INSERT ON files BEGIN UPDATE totals SET file_bytes = file_bytes + new.size; END',
  'CREATE TRIGGER file_removed AFTER DELETE ON files BEGIN UPDATE totals SET file_bytes = file_bytes - old.size; END',
  `CREATE TRIGGER file_resized AFTER UPDATE OF size ON files
     BEGIN UPDATE totals SET file_bytes = file_bytes + new.size - old.size; END`,
];

/** The directory is read-only, which is no failure of the store. */
export class ReadOnly extends Error {
  constructor(root: string) {
    super(`The cache in ${root} is read-only, so nothing in it can be changed.`);
  }
}

/** The SQLite file, with its write-ahead log kept short and room held for a full disk. */
export class Database {
  private readonly checkpointer: Checkpointer;
  private readonly logLimit: LogLimit;
  private checkpointing: Promise<void> | undefined;
  private checkpointTimer: NodeJS.Timeout | undefined;
  private firstWriteAt = 0;
  /** How many of `inSteps` are under way. */
  private borrowers = 0;
  private isClosed = false;

  private constructor(
    readonly path: string,
    private readonly inode: number,
    private readonly logSize: number,
    readonly sql: Connection,
    /** A read-only database has none. */
    private readonly reserve?: Reserve,
  ) {
    this.checkpointer = new Checkpointer(path, logSize);
    this.logLimit = new LogLimit(`${path}-wal`, logSize, () => this.checkpoint());
  }

  /** `logSize` is what the write-ahead log may take between checkpoints. */
  static async open(path: string, logSize: number, reserve: Reserve): Promise<Database> {
    const sql = new Connection(path);
    try {
      await createTables(sql);
      await sql.run(() =>
        sql.exec(`PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -8000;
                  PRAGMA journal_size_limit = ${Math.ceil(logSize)}; ${KEYV_VIEW}`),
      );
      const database = new Database(path, (await stat(path)).ino, logSize, sql, reserve);
      await database.fillReserve();
      return database;
    } catch (error) {
      await sql.close();
      throw error;
    }
  }

  static async readOnly(path: string, connect: () => Promise<Connection>): Promise<Database> {
    return new Database(path, (await stat(path)).ino, 0, await connect());
  }

  /** A transaction. It waits for a checkpoint, since a log that is being added to can never start over. */
  async write<Result>(task: Task<Result>): Promise<Result> {
    const { reserve } = this;
    if (!reserve) throw new ReadOnly(dirname(this.path));
    while (this.checkpointing) await this.checkpointing;
    let result: Result;
    try {
      result = await this.logLimit.transaction(
        this.sql,
        reserve.isDiskAmple ? task : () => this.holdingRoom(task, reserve),
      );
    } catch (error) {
      if (isFull(error)) await this.emptyLog(reserve);
      throw error;
    }
    const [state] = await this.sql
      .run((sql) => sql.all<{ log: number }>('PRAGMA wal_checkpoint(NOOP)'))
      .catch(() => []);
    if (state && state.log * PAGE_SIZE >= this.logSize) void this.checkpoint();
    else this.checkpointSoon();
    return result;
  }

  /**
   * For writes that free room. Calls `step` until it returns false. On a full disk they get the reserve, and are told
   * to write fewer items at a time than `most`.
   */
  async inSteps(most: number, step: (count: number) => Promise<boolean>): Promise<void> {
    this.borrowers++;
    try {
      for (let count = most, failures = 0, hasMore = true; hasMore;) {
        try {
          hasMore = await step(count);
          failures = 0;
        } catch (error) {
          if (!isFull(error) || ++failures > MOST_FAILURES) throw error;
          // The first failure has emptied the log, which may be all that it takes.
          if (failures > 1) count = Math.ceil(count / 4);
        }
      }
    } finally {
      this.borrowers--;
      await this.fillReserve();
    }
  }

  /** Never rejects. */
  checkpoint(mode: CheckpointMode = 'RESTART'): Promise<void> {
    clearTimeout(this.checkpointTimer);
    this.checkpointTimer = undefined;
    if (!this.reserve) return Promise.resolve();
    return (this.checkpointing ??= this.checkpointer
      .run(mode)
      // Out of file descriptors, say. A short wait for the disk is better than a log without end.
      .catch(() => this.sql.run((sql) => sql.exec('PRAGMA wal_checkpoint(PASSIVE)')))
      .catch(() => {})
      .then(() => this.fillReserve())
      .finally(() => (this.checkpointing = undefined)));
  }

  /** A body file may have taken the room that was let go for a checkpoint. Call this once one is listed or deleted. */
  async regainRoom(): Promise<void> {
    while (this.checkpointing) await this.checkpointing;
    await this.fillReserve();
  }

  /** Whether the file was deleted, or set aside by another process. */
  async wasReplaced(): Promise<boolean> {
    return stat(this.path).then(
      ({ ino }) => ino !== this.inode,
      (error) => codeOf(error) === 'ENOENT',
    );
  }

  async close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.checkpointTimer);
    // The last connection to close makes a checkpoint of its own, which this leaves with little to do.
    if (this.checkpointer.isStarted) await this.checkpoint();
    await this.checkpointer.stop();
    await this.sql.close();
    // It may have been short of the room that the log took.
    this.reserve?.refill();
  }

  /** A copy of the directory may get a log that is of no use to it, so nothing stays in the log alone for long. */
  private checkpointSoon(): void {
    if (this.isClosed) return;
    if (!this.checkpointTimer) {
      this.firstWriteAt = performance.now();
      this.checkpointTimer = setTimeout(() => void this.checkpoint(), QUIET_TIME).unref();
    } else if (performance.now() - this.firstWriteAt < LONGEST_IN_LOG - QUIET_TIME) this.checkpointTimer.refresh();
  }

  /** A log whose pages do not fit into the file can never start over, so room is held for them before they commit. */
  private async holdingRoom<Result>(task: Task<Result>, reserve: Reserve): Promise<Result> {
    const before = this.growth();
    const result = await task(this.sql);
    const growth = this.growth();
    if (growth > before) reserve.hold(growth + (this.borrowers > 0 ? -reserve.size / 4 : reserve.size));
    return result;
  }

  private async emptyLog(reserve: Reserve): Promise<void> {
    while (this.checkpointing) await this.checkpointing;
    // Another program may take what is let go, so the reserve proper goes only to writes that free room.
    reserve.resize(this.borrowers > 0 ? 0 : reserve.size);
    await this.checkpoint('TRUNCATE');
  }

  /** Never rejects. */
  private async fillReserve(): Promise<void> {
    const { reserve } = this;
    if (!reserve || this.borrowers > 0) return;
    await this.sql.run(() => reserve.resize(reserve.size + (reserve.isDiskAmple ? 0 : this.growth()))).catch(() => {});
  }

  /** By how much the next checkpoint will enlarge the file. */
  private growth(): number {
    const [{ page_count: pages }] = this.sql.all('PRAGMA page_count') as [{ page_count: number }];
    return Math.max(0, pages * PAGE_SIZE - statSync(this.path).size);
  }
}

/** SQLite reports a full quota, and a full disk under the log's index, as errors of I/O. */
export function isFull(error: unknown): boolean {
  return ['FULL', 'IOERR', 'ENOSPC', 'EDQUOT'].includes(resultOf(error) ?? codeOf(error) ?? '');
}

export function isCorrupt(error: unknown): boolean {
  return resultOf(error) === 'CORRUPT' || resultOf(error) === 'NOTADB';
}

/** Renames a ruined database and its log, and returns the new name. */
export async function setAside(path: string): Promise<string> {
  const aside = `${path}.ruined-${new Date().toISOString().replace(/\D/g, '')}`;
  for (const suffix of ['-wal', '-shm', '']) {
    await rename(path + suffix, aside + suffix).catch((error) => {
      if (codeOf(error) !== 'ENOENT') throw error;
    });
  }
  return aside;
}

export async function createTables(sql: Connection): Promise<void> {
  const isSetUp = (): boolean => sql.all("SELECT 1 FROM sqlite_schema WHERE name = 'totals'").length > 0;
  if (await sql.run(isSetUp)) return;
  // The VACUUM is for a file that another process has begun.
  await sql.run(() => isSetUp() || sql.exec('PRAGMA auto_vacuum = INCREMENTAL; VACUUM; PRAGMA journal_mode = WAL'));
  await sql.transaction(() => isSetUp() || sql.exec(SCHEMA.join(';')));
}
