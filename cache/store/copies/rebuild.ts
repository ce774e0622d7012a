import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { type Edit, type EntryRecord, entryFrom } from '../../entry';
import type { VariantRecord } from '../../variant';
import { bodiesPath, databasePath } from '../directory';
import { Connection } from '../sqlite/connection';
import { createTables } from '../sqlite/database';
import { matchesSum } from '../sqlite/record-sum';
import { KEYV_VIEW } from '../sqlite/records';
import { writeEntries } from '../write-entries';
import { parseRecord } from './check';
import { Pages } from './pages';
import { everyRow, type Row, rowsOf } from './rows';

const ROWS_PER_STEP = 2000;

const SCRATCH = `
  PRAGMA scratch.synchronous = OFF;
  CREATE TABLE scratch.found (url TEXT PRIMARY KEY, position INTEGER, record TEXT);
  CREATE INDEX scratch.found_in_order ON found (position, url);
  CREATE TABLE scratch.wanted (id TEXT, crc INTEGER, PRIMARY KEY (id, crc)) WITHOUT ROWID`;

/**
 * Writes a new database with the entries that can be read from the directory's unsound one, and returns their number.
 * It leaves a scratch file beside `target`.
 */
export async function rebuild(root: string, target: string, progress: (rows: number) => void): Promise<number> {
  const sql = new Connection(target);
  let pages: Pages | undefined;
  let done = 0;
  const take = async (rows: Iterator<Row, void>, use: (row: Row) => void): Promise<void> => {
    for (let hasMore = true; hasMore; progress(done)) {
      hasMore = await sql.transaction(() => {
        for (let count = 0; count < ROWS_PER_STEP; count++, done++) {
          const next = rows.next();
          if (next.done) return false;
          use(next.value);
        }
        return true;
      });
    }
  };
  try {
    await createTables(sql);
    // A log would write every page twice, and an unfinished file is thrown away.
    sql.exec(`PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; ${KEYV_VIEW}`);
    sql.all('ATTACH ? AS scratch', [`${target}.scratch`]);
    sql.exec(SCRATCH);
    pages = new Pages(databasePath(root));
    await take(rowsOf(pages, 'records'), (row) => takeRecord(sql, row));
    // Wherever a body lies, its record's checksum vouches for it. A record is only trusted where its table leads.
    await take(everyRow(pages), (row) => takeBlob(sql, row));
    await writeFound(sql, bodiesPath(root), (rows) => progress((done += rows)));
    await take(rowsOf(pages, 'entries'), (row) => takeHits(sql, row));
    // This last write waits until the whole file is on the disk.
    sql.exec('DETACH scratch; PRAGMA synchronous = FULL; PRAGMA main.journal_mode = WAL');
    return sql.all<{ entries: number }>('SELECT entries FROM totals')[0]!.entries;
  } finally {
    pages?.close();
    await sql.close();
  }
}

function takeRecord(sql: Connection, { id, values: [key, text], overflows }: Row): void {
  const record = parseRecord(key, text);
  if (!record || (overflows && !matchesSum(key as string, text as string))) return;
  // The version with the log comes first, and is the later one unless the log was copied first.
  const row = [key as string, id, JSON.stringify(record)];
  if (sql.all('INSERT OR IGNORE INTO found VALUES (?, ?, ?) RETURNING 1', row).length === 0) return;
  for (const { body } of record.variants)
    if (body.place === 'row') sql.all('INSERT OR IGNORE INTO wanted VALUES (?, ?)', [body.id, body.crc ?? null]);
}

function takeBlob(sql: Connection, { values: [id, bytes] }: Row): void {
  if (typeof id !== 'string' || !Buffer.isBuffer(bytes)) return;
  sql.all('INSERT OR IGNORE INTO blobs SELECT id, ? FROM wanted WHERE id = ? AND crc = ?', [bytes, id, crc32(bytes)]);
}

function takeHits(sql: Connection, { values: [, url, , , hits, visited] }: Row): void {
  if (typeof url === 'string' && typeof hits === 'number' && typeof visited === 'number' && hits + visited > 0)
    sql.all('UPDATE entries SET hits = ?, visited = ? WHERE url = ?', [hits, visited, url]);
}

/** Stores the records, less the variants whose bodies are gone, in their old order. That fills the other tables. */
async function writeFound(sql: Connection, bodies: string, progress: (rows: number) => void): Promise<void> {
  const hasBody = ({ body }: VariantRecord): boolean =>
    body.place === 'file'
      ? existsSync(join(bodies, body.id))
      : body.size === 0 || sql.all('SELECT 1 FROM blobs WHERE id = ?', [body.id]).length > 0;
  for (let after = { position: 0, url: '' }; ;) {
    const rows = sql.all<{ position: number; url: string; record: string }>(
      'SELECT * FROM found WHERE (position, url) > (?, ?) ORDER BY position, url LIMIT ?',
      [after.position, after.url, ROWS_PER_STEP],
    );
    if (rows.length === 0) break;
    const edits = new Map<string, Edit>();
    for (const { url, record } of rows) {
      const { variants, ...properties } = JSON.parse(record) as EntryRecord;
      edits.set(url, () => entryFrom(url, { ...properties, variants: variants.filter(hasBody) }));
    }
    await sql.transaction(() => writeEntries(sql, edits));
    after = rows.at(-1)!;
    progress(rows.length);
  }
}
