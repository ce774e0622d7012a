import { crc32 } from 'node:zlib';
import { type Entry, entryFrom } from '../entry';
import type { BodyRecord, Variant } from '../variant';
import type { Connection } from './sqlite/connection';

/** The entries without their bodies. */
export async function readRecords(sql: Connection, keys: readonly string[]): Promise<(Entry | undefined)[]> {
  const records = await sql.records.get(keys);
  return records.map((record, index) =>
    Array.isArray(record?.variants) ? entryFrom(keys[index]!, record) : undefined,
  );
}

/** The entries with their small bodies. A body that is missing or fails its checksum is left out. */
export async function readEntries(sql: Connection, keys: readonly string[]): Promise<(Entry | undefined)[]> {
  const entries = await readRecords(sql, keys);
  for (const variant of variantsAt('row', entries)) {
    const { id, size, crc } = variant.record.body;
    const bytes = size === 0 ? Buffer.alloc(0) : readBlob(sql, id);
    if (bytes?.length === size && crc32(bytes) === crc) variant.bytes = bytes;
  }
  return entries;
}

function readBlob(sql: Connection, id: string): Buffer | undefined {
  const bytes = sql.all<{ bytes: unknown }>('SELECT bytes FROM blobs WHERE id = ?', [id])[0]?.bytes;
  if (Buffer.isBuffer(bytes)) return bytes;
  return ArrayBuffer.isView(bytes) ? Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength) : undefined;
}

/** The variants whose bodies are in that place. */
export function variantsAt(place: BodyRecord['place'], entries: readonly (Entry | undefined)[]): Variant[] {
  const found: Variant[] = [];
  for (const entry of entries) {
    if (entry) for (const variant of entry.variants) if (variant.record.body.place === place) found.push(variant);
  }
  return found;
}
