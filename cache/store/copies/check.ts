import { type EntryRecord, entryFrom, tagsOf } from '../../entry';
import type { Connection } from '../sqlite/connection';
import { matchesSum } from '../sqlite/record-sum';

const ROWS_PER_QUERY = 1000;

/** The first thing found wrong with a database. Pages of different ages can each be valid and yet disagree. */
export function findFault(sql: Connection, progress: (entries: number) => void): Promise<string | undefined> {
  return sql.snapshot(() => faultInPages(sql) ?? faultInTables(sql, progress));
}

/** Undefined unless the text is a record, and the one that was stored under this key as far as its checksum tells. */
export function parseRecord(key: unknown, text: unknown): EntryRecord | undefined {
  if (typeof key !== 'string' || typeof text !== 'string' || matchesSum(key, text) === false) return undefined;
  try {
    const { value } = JSON.parse(text) as { value: EntryRecord };
    tagsOf(entryFrom(key, value));
    return value.variants.every(({ body }) => typeof body.id === 'string') ? value : undefined;
  } catch {
    return undefined;
  }
}

function faultInPages(sql: Connection): string | undefined {
  const [{ integrity_check: text }] = sql.all('PRAGMA main.integrity_check(1)') as [{ integrity_check: string }];
  return text === 'ok' ? undefined : text.split('\n').at(-1);
}

function faultInTables(sql: Connection, progress: (entries: number) => void): string | undefined {
  const number = (query: string): unknown => sql.all<{ n: unknown }>(`SELECT (${query}) AS n`)[0]!.n;
  // Another process is setting it up.
  if (number("SELECT count(*) FROM sqlite_schema WHERE name = 'totals'") === 0) return undefined;
  const counts = { entries: 0, blobs: 0, tags: 0 };
  const refs = new Map<string, number>();
  for (let after = 0; ; progress(counts.entries)) {
    const rows = sql.all<{ id: number; key: string; value: string; isListed: number }>(
      `SELECT rowid AS id, key, value, EXISTS (SELECT 1 FROM entries WHERE url = key) AS isListed
         FROM records WHERE rowid > ? ORDER BY rowid LIMIT ?`,
      [after, ROWS_PER_QUERY],
    );
    if (rows.length === 0) break;
    for (const { id, key, value, isListed } of rows) {
      const record = parseRecord(key, value);
      if (!record || !isListed) return 'A record is damaged or unlisted';
      after = id;
      counts.entries++;
      counts.tags += tagsOf(entryFrom(key, record)).length;
      for (const { body } of record.variants) {
        if (body.place === 'file') refs.set(body.id, (refs.get(body.id) ?? 0) + 1);
        else if (body.size > 0) counts.blobs++;
      }
    }
  }
  const files = sql.all<{ id: string; refs: number }>('SELECT id, refs FROM files');
  const agrees =
    Object.entries(counts).every(([table, count]) => number(`SELECT count(*) FROM ${table}`) === count) &&
    number('SELECT entries FROM totals') === counts.entries &&
    number('SELECT file_bytes FROM totals') === number('SELECT total(size) FROM files') &&
    files.length === refs.size &&
    files.every((file) => refs.get(file.id) === file.refs);
  return agrees ? undefined : 'The tables disagree';
}
