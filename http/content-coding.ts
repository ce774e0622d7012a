import type { Transform } from 'node:stream';
import { createBrotliDecompress, createUnzip, unzipSync } from 'node:zlib';
import type { Fields } from './fields';

const MOST_CODINGS = 5;
const DECODERS = new Map<string, () => Transform>([
  ['gzip', createUnzip],
  ['x-gzip', createUnzip],
  ['deflate', createUnzip],
  ['br', createBrotliDecompress],
]);

export function isDecodable(coding: string): boolean {
  return coding === 'identity' || DECODERS.has(coding);
}

/** The streams that undo a response's content codings, in order. Undefined if one of them is unknown. */
export function decodersFor(fields: Fields): Transform[] | undefined {
  const codings = fields.tokens('content-encoding').filter((coding) => coding !== 'identity');
  if (codings.length > MOST_CODINGS || !codings.every((coding) => DECODERS.has(coding))) return undefined;
  return codings.reverse().map((coding) => DECODERS.get(coding)!());
}

/** A short body without its gzip or deflate coding. Throws on any other coding, or if it grows beyond `limit`. */
export function unzipped(fields: Fields, body: Buffer, limit: number): Buffer {
  return fields.has('content-encoding') ? unzipSync(body, { maxOutputLength: limit }) : body;
}
