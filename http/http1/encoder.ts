import type { Fields } from '../fields';

// All of these give text to be written as Latin-1. They trust their parts to be clean, as the decoders leave them.

export const CRLF = '\r\n';
export const CHUNKED = 'Transfer-Encoding: chunked\r\n';

/** A whole head. `fields` are end-to-end, plus those of this hop. */
export function requestHead(method: string, target: string, fields: Fields, isChunked: boolean): string {
  return `${method} ${target} HTTP/1.1\r\n${fields.toString()}${isChunked ? CHUNKED : ''}\r\n`;
}

/** A head without its empty line, so that the fields of the connection can follow. */
export function responseStart(status: number, statusText: string, fields: Fields, isChunked: boolean): string {
  return `HTTP/1.1 ${status} ${statusText}\r\n${fields.toString()}${isChunked ? CHUNKED : ''}`;
}

/** Goes before the bytes of a chunk, and `CRLF` after them. An empty chunk would end the body, so skip those. */
export function chunkStart(length: number): string {
  return `${length.toString(16)}\r\n`;
}

export function lastChunk(trailers: Fields | undefined): string {
  return `0\r\n${trailers?.toString() ?? ''}\r\n`;
}
