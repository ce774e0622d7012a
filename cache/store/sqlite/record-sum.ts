import { crc32 } from 'node:zlib';

// Part of the store format. A copy of a database in use can join the start of one record to the end of another, and
// the result can be valid JSON that gives a URL the wrong body.

const SUM = /,"crc":(\d+)\}$/;

/** Adds a checksum of the key and the JSON object to that object. */
export function withSum(key: string, text: string): string {
  const start = text.slice(0, -1);
  return `${start},"crc":${crc32(start, crc32(key))}}`;
}

/** Undefined for a record without one, as version 0.1.0 writes them. */
export function matchesSum(key: string, text: string): boolean | undefined {
  const found = SUM.exec(text.slice(-20));
  return found ? crc32(text.slice(0, -found[0].length), crc32(key)) === Number(found[1]) : undefined;
}
