import { rename, stat } from 'node:fs/promises';
import { codeOf } from '../../../http/problem';
import { resultOf } from './binding';
import { Checkpointer } from './checkpointer';
import { Connection } from './connection';
import { LogLimit } from './log-limit';
import { KEYV_VIEW } from './records';

export const PAGE_SIZE = 4096;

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

/** The SQLite file, with its write-ahead log kept short. */
export class Database {
  private readonly checkpointer: Checkpointer;
  private readonly logLimit: LogLimit;
  private checkpointing: Promise<void> | undefined;

  private constructor(
    readonly path: string,
    private readonly inode: number,
    private readonly logSize: number,
    readonly sql: Connection,
  ) {
    this.checkpointer = new Checkpointer(path, logSize);
    this.logLimit = new LogLimit(`${path}-wal`, logSize, () => this.checkpoint());
  }

  /** `logSize` is what the write-ahead log may take between checkpoints. */
  static async open(path: string, logSize: number): Promise<Database> {
    const sql = new Connection(path);
    try {
      await createTables(sql);
      await sql.run(() =>
        sql.exec(`PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA cache_size = -8000;
                  PRAGMA journal_size_limit = ${Math.ceil(logSize)}; ${KEYV_VIEW}`),
      );
      return new Database(path, (await stat(path)).ino, logSize, sql);
    } catch (error) {
      await sql.close();
      throw error;
    }
  }

  /** A transaction. It waits for a checkpoint, since a log that is being added to can never start over. */
  async write<Result>(task: (sql: Connection) => Result | Promise<Result>): Promise<Result> {
    while (this.checkpointing) await this.checkpointing;
    const result = await this.logLimit.transaction(this.sql, task);
    const [state] = await this.sql
      .run((sql) => sql.all<{ log: number }>('PRAGMA wal_checkpoint(NOOP)'))
      .catch(() => []);
    if (state && state.log * PAGE_SIZE >= this.logSize) void this.checkpoint();
    return result;
  }

  /** Never rejects. */
  checkpoint(): Promise<void> {
    return (this.checkpointing ??= this.checkpointer
      .run()
      // Out of file descriptors, say. A short wait for the disk is better than a log without end.
      .catch(() => this.sql.run((sql) => sql.exec('PRAGMA wal_checkpoint(PASSIVE)')))
      .catch(() => {})
      .finally(() => (this.checkpointing = undefined)));
  }

  /** Whether the file was deleted, or set aside by another process. */
  async wasReplaced(): Promise<boolean> {
    return stat(this.path).then(
      ({ ino }) => ino !== this.inode,
      (error) => codeOf(error) === 'ENOENT',
    );
  }

  async close(): Promise<void> {
    // The last connection to close makes a checkpoint of its own, which this leaves with little to do.
    if (this.checkpointer.isStarted) await this.checkpoint();
    await this.checkpointer.stop();
    await this.sql.close();
  }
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
