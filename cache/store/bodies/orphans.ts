import { opendir } from 'node:fs/promises';
import { BODY_ID } from './body';
import { BodyFile } from './body-file';
import type { Connection } from '../sqlite/connection';

const IDS_PER_QUERY = 500;

/** Those of the ids that the database does not know. */
export async function unlisted(sql: Connection, ids: readonly string[]): Promise<string[]> {
  const rows = await sql.run(() => sql.among<{ id: string }>('SELECT id FROM files WHERE id IN (?)', ids));
  const known = new Set(rows.map(({ id }) => id));
  return ids.filter((id) => !known.has(id));
}

/** The body files that the database does not know. Files with other names are not ours and are left alone. */
export async function findOrphans(sql: Connection, directory: string): Promise<string[]> {
  const orphans = new Set<string>();
  let batch: string[] = [];
  const check = async (): Promise<void> => {
    for (const id of await unlisted(sql, batch)) orphans.add(id);
    batch = [];
  };
  for await (const { name } of await opendir(directory, { bufferSize: IDS_PER_QUERY })) {
    const id = BodyFile.idOf(name);
    if (BODY_ID.test(id) && batch.push(id) >= IDS_PER_QUERY) await check();
  }
  await check();
  return [...orphans];
}
