import { changing, type Edit, emptyEntry, type Entry, isWorthKeeping, recordOf, tagsOf } from '../entry';
import type { BodyRecord, Variant } from '../variant';
import type { Parameter } from './sqlite/binding';
import type { Connection } from './sqlite/connection';
import { readRecords, variantsAt } from './read-entries';

export interface Rewrite {
  readonly key: string;
  readonly before: Entry | undefined;
  readonly after: Entry | undefined;
}

export interface FreedFile {
  readonly id: string;
  readonly size: number;
}

interface Written {
  readonly rewrites: readonly Rewrite[];
  /** Body files that nothing refers to any more. Delete them after the commit. */
  readonly freedFiles: readonly FreedFile[];
}

/** Applies edits to the stored entries and keeps every table in step. Call it inside a transaction. */
export async function writeEntries(sql: Connection, edits: ReadonlyMap<string, Edit>): Promise<Written> {
  const keys = [...edits.keys()];
  const stored = await readRecords(sql, keys);
  const rewrites: Rewrite[] = [];
  const newContent = new Map<string, string>();
  for (const [index, key] of keys.entries()) {
    const before = stored[index];
    let after = edits.get(key)!(before ?? emptyEntry(key));
    if (after.variants.some(({ record }) => record.body.sha256)) after = deduplicated(sql, after, newContent);
    rewrites.push({ key, before, after: isWorthKeeping(after) ? after : undefined });
  }
  await writeRecords(sql, rewrites);
  writeTags(sql, rewrites);
  const after = rewrites.map((rewrite) => rewrite.after);
  writeBlobs(sql, variantsAt('row', stored), variantsAt('row', after));
  return { rewrites, freedFiles: writeFiles(sql, variantsAt('file', stored), variantsAt('file', after)) };
}

/** Points each newly completed body at an existing file with the same content, if there is one. */
function deduplicated(sql: Connection, entry: Entry, newContent: Map<string, string>): Entry {
  let result = entry;
  for (const { record } of entry.variants) {
    const { body } = record;
    if (body.sha256 === undefined) continue;
    const [twin] = sql.all<{ id: string }>('SELECT id FROM files WHERE sha256 = ? LIMIT 1', [body.sha256]);
    const id = twin?.id ?? newContent.get(body.sha256) ?? body.id;
    newContent.set(body.sha256, id);
    if (id !== body.id) result = changing(body.id, (variant) => variant.withBody({ ...body, id }, undefined))(result);
  }
  return result;
}

async function writeRecords(sql: Connection, rewrites: readonly Rewrite[]): Promise<void> {
  const kept = rewrites.map(({ after }) => after).filter((entry) => entry !== undefined);
  const removed = rewrites.filter(({ after }) => !after).map(({ key }) => key);
  await sql.records.set(kept.map((entry) => ({ key: entry.key, value: recordOf(entry) })));
  sql.each(
    `INSERT INTO entries (url, size, pinned) VALUES (?, ?, ?)
       ON CONFLICT (url) DO UPDATE SET size = excluded.size, pinned = excluded.pinned`,
    kept.map(({ key, variants, properties }) => [
      key,
      variants.reduce((sum, { record }) => sum + record.body.size, 0),
      properties.pinned ? 1 : 0,
    ]),
  );
  await sql.records.delete(removed);
  const deleted = sql.among('DELETE FROM entries WHERE url IN (?) RETURNING 1', removed);
  const growth = rewrites.filter(({ before, after }) => after && !before).length - deleted.length;
  if (growth !== 0) sql.all('UPDATE totals SET entries = entries + ?', [growth]);
}

function writeTags(sql: Connection, rewrites: readonly Rewrite[]): void {
  const tagged = rewrites.filter(({ before, after }) => hasTags(before) || hasTags(after));
  const rows = (side: 'before' | 'after'): Parameter[][] =>
    tagged.flatMap((rewrite) => (rewrite[side] ? tagsOf(rewrite[side]).map((tag) => [tag, rewrite.key]) : []));
  sql.each('DELETE FROM tags WHERE tag = ? AND url = ?', rows('before'));
  sql.each('INSERT OR IGNORE INTO tags VALUES (?, ?)', rows('after'));
}

function hasTags(entry: Entry | undefined): boolean {
  return (
    entry !== undefined && (entry.properties.tags !== undefined || entry.variants.some(({ record }) => record.tags))
  );
}

function writeBlobs(sql: Connection, before: Variant[], after: Variant[]): void {
  const unused = new Set(before.map(({ record }) => record.body.id));
  const added: Parameter[][] = [];
  for (const { record, bytes } of after) {
    if (!unused.delete(record.body.id) && bytes?.length) added.push([record.body.id, bytes]);
  }
  sql.among('DELETE FROM blobs WHERE id IN (?)', [...unused]);
  sql.each('INSERT OR REPLACE INTO blobs VALUES (?, ?)', added);
}

function writeFiles(sql: Connection, before: Variant[], after: Variant[]): FreedFile[] {
  const files = new Map<string, { body: BodyRecord; refs: number; isNewContent: boolean }>();
  for (const { record } of before) {
    const refs = (files.get(record.body.id)?.refs ?? 0) - 1;
    files.set(record.body.id, { body: record.body, refs, isNewContent: false });
  }
  for (const { record } of after) {
    const known = files.get(record.body.id);
    // A file that was found damaged has lost its digest in the table, and must not get it back from a record.
    const isNewContent = known?.isNewContent === true || known?.body.sha256 === undefined;
    files.set(record.body.id, { body: record.body, refs: (known?.refs ?? 0) + 1, isNewContent });
  }
  sql.each(
    `INSERT INTO files VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE
       SET size = excluded.size, refs = refs + excluded.refs, sha256 = coalesce(excluded.sha256, sha256)`,
    [...files].map(([id, { body, refs, isNewContent }]) => [
      id,
      body.size + (body.surplus ?? 0),
      refs,
      (isNewContent && body.sha256) || null,
    ]),
  );
  return sql.among('DELETE FROM files WHERE refs <= 0 AND id IN (?) RETURNING id, size', [...files.keys()]);
}
