import { PAGE_SIZE } from '../sqlite/database';
import type { Pages } from './pages';

// https://www.sqlite.org/fileformat.html, sections 1.6 and 2.1. SQLite itself stops at the first page that is out of
// place, or follows it and skips whatever lies between.
const INTERIOR = 5;
const LEAF = 13;
const FILE_HEADER = 100;
const MOST_LOCAL = PAGE_SIZE - 35;
const LEAST_LOCAL = Math.floor(((PAGE_SIZE - 12) * 32) / 255) - 23;
const LARGEST_ROW = 64 * 1024 * 1024;
/** The bytes that the serial types from 0 to 11 take. */
const SIZES = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0];

export interface Row {
  readonly id: number;
  readonly values: readonly (string | number | Buffer | null)[];
  /** It did not lie on one page. */
  readonly overflows: boolean;
}

type Read = (number: number) => Buffer;

/** Every row that a table's pages lead to, with the log and then without. Any may be another table's, or damaged. */
export function* rowsOf(pages: Pages, table: string): Generator<Row> {
  for (const withLog of pages.hasLog ? [true, false] : [false]) {
    const read: Read = (number) => pages.read(number, withLog);
    for (const { values } of walk(read, 1)) {
      const [type, name, , root] = values;
      if (type === 'table' && name === table && typeof root === 'number') yield* walk(read, root);
    }
  }
}

/** The rows on all pages, whether or not a table leads there. Deleted ones are among them. */
export function* everyRow(pages: Pages): Generator<Row> {
  for (const withLog of [true, false]) {
    const read: Read = (number) => pages.read(number, withLog);
    for (const number of pages.numbers(withLog)) yield* rowsOn(read, read(number), 0);
  }
}

function* walk(read: Read, root: number): Generator<Row> {
  const seen = new Set<number>();
  const waiting = [root];
  for (let number; (number = waiting.pop()) !== undefined;) {
    if (seen.has(number)) continue;
    seen.add(number);
    const [page, start] = [readable(() => read(number)), number === 1 ? FILE_HEADER : 0];
    if (page?.[start] === INTERIOR) {
      const children = cellsOf(page, start, 12).map((cell) => page.readUInt32BE(cell));
      waiting.push(page.readUInt32BE(start + 8), ...children.reverse());
    } else if (page) yield* rowsOn(read, page, start);
  }
}

function* rowsOn(read: Read, page: Buffer, start: number): Generator<Row> {
  if (page[start] !== LEAF) return;
  for (const cell of cellsOf(page, start, 8)) {
    const row = readable(() => rowAt(read, page, cell));
    if (row) yield row;
  }
}

function cellsOf(page: Buffer, start: number, headerSize: number): number[] {
  const length = Math.min(page.readUInt16BE(start + 3), (PAGE_SIZE - start - headerSize) / 2);
  const cells = Array.from({ length }, (_, index) => page.readUInt16BE(start + headerSize + 2 * index));
  return cells.filter((cell) => cell <= PAGE_SIZE - 4);
}

function rowAt(read: Read, page: Buffer, cell: number): Row {
  const [size, idAt] = varint(page, cell);
  const [id, start] = varint(page, idAt);
  if (size > LARGEST_ROW) throw new RangeError('Too large for a row');
  const filling = LEAST_LOCAL + ((size - LEAST_LOCAL) % (PAGE_SIZE - 4));
  const local = size <= MOST_LOCAL ? size : filling <= MOST_LOCAL ? filling : LEAST_LOCAL;
  const parts = [slice(page, start, local)];
  for (let left = size - local, link = page.subarray(start + local); left > 0; left -= PAGE_SIZE - 4) {
    link = read(link.readUInt32BE(0));
    parts.push(link.subarray(4));
  }
  const overflows = parts.length > 1;
  return { id, values: valuesIn(overflows ? Buffer.concat(parts, size) : parts[0]!), overflows };
}

function valuesIn(payload: Buffer): Row['values'] {
  const values: Row['values'][number][] = [];
  const [headerSize, firstType] = varint(payload, 0);
  for (let typeAt = firstType, at = headerSize, type; typeAt < headerSize;) {
    [type, typeAt] = varint(payload, typeAt);
    const bytes = slice(payload, at, SIZES[type] ?? Math.floor((type - 12) / 2));
    at += bytes.length;
    if (type >= 12) values.push(type % 2 === 0 ? bytes : bytes.toString());
    else if (type >= 1 && type <= 5) values.push(bytes.readIntBE(0, bytes.length));
    // The store has no use for larger integers, or for fractions.
    else values.push(type === 8 || type === 9 ? type - 8 : null);
  }
  return values;
}

function varint(bytes: Buffer, start: number): [value: number, end: number] {
  for (let at = start, value = 0; at < start + 7; at++) {
    const byte = bytes.readUInt8(at);
    value = value * 128 + (byte & 127);
    if (byte < 128) return [value, at + 1];
  }
  throw new RangeError('Too large for a size or an id');
}

function slice(bytes: Buffer, start: number, length: number): Buffer {
  if (start + length > bytes.length) throw new RangeError('Beyond the end');
  return bytes.subarray(start, start + length);
}

/** Nonsense in a page shows as a RangeError. Errors of the disk are passed on. */
function readable<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if ((error as Error).name === 'RangeError') return undefined;
    throw error;
  }
}
