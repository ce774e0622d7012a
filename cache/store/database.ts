import { rename, stat } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { codeOf } from '../../http/problem';
import { Connection } from './connection';

const PAGE_SIZE = 4096;

/** Part of the store format: see docs/store.md before changing it. Keyv makes `records`. */
const SCHEMA = [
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

/** The SQLite file, with a connection each for lookups, writes and browsing, so that none waits for another. */
export class Database {
  private constructor(
    readonly path: string,
    private readonly inode: number,
    private readonly logSize: number,
    readonly writer: Connection,
    readonly reader: Connection,
    readonly browser: Connection,
  ) {}

  /** `logSize` is what the write-ahead log may take between checkpoints. */
  static async open(path: string, logSize: number): Promise<Database> {
    const writer = new Connection(path);
    try {
      await setUp(writer);
      await writer.all('PRAGMA synchronous = NORMAL');
      await writer.all(`PRAGMA wal_autocheckpoint = ${Math.ceil(logSize / PAGE_SIZE)}`);
      await writer.all(`PRAGMA journal_size_limit = ${Math.ceil(logSize)}`);
      await writer.all('PRAGMA cache_size = -8000');
      return new Database(path, (await stat(path)).ino, logSize, writer, new Connection(path), new Connection(path));
    } catch (error) {
      await writer.close();
      throw error;
    }
  }

  /** Busy readers can keep SQLite's own checkpoints from ever starting the log over. */
  async trimLog(): Promise<void> {
    const log = await stat(`${this.path}-wal`).catch(() => undefined);
    if (log && log.size > 2 * this.logSize)
      await this.writer.run(() => this.writer.all('PRAGMA wal_checkpoint(TRUNCATE)'));
  }

  /** Whether the file was deleted, or set aside by another process. */
  async wasReplaced(): Promise<boolean> {
    return stat(this.path).then(
      ({ ino }) => ino !== this.inode,
      (error) => codeOf(error) === 'ENOENT',
    );
  }

  async close(): Promise<void> {
    await Promise.all([this.reader.close(), this.browser.close()]);
    await this.writer.close();
  }
}

export function isCorrupt(error: unknown): boolean {
  return codeOf(error) === 'SQLITE_CORRUPT' || codeOf(error) === 'SQLITE_NOTADB';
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

async function setUp(sql: Connection): Promise<void> {
  const isSetUp = async (): Promise<boolean> =>
    (await sql.all("SELECT 1 FROM sqlite_schema WHERE name = 'totals'")).length > 0;
  for (let attempt = 1; !(await isSetUp()); attempt++) {
    try {
      // The adapter has made its table already, so only a VACUUM can switch this on.
      await sql.all('PRAGMA auto_vacuum = INCREMENTAL');
      await sql.all('VACUUM');
      await sql.all('PRAGMA journal_mode = WAL');
      await sql.transaction(async () => {
        if (!(await isSetUp())) for (const statement of SCHEMA) await sql.all(statement);
      });
    } catch (error) {
      // Changing the journal mode does not wait for another process that is setting up at the same moment.
      if (codeOf(error) !== 'SQLITE_BUSY' || attempt === 50) throw error;
      await delay(20 + Math.random() * 80);
    }
  }
}
