import { withoutQuery } from './target';

const MOST_DECODINGS = 4;
/** Servers variously take `\` for `/`, end a segment at `;` or NUL, and ignore spaces and dots at its end. */
const PARENT = /(?:^|[/\\])\s*\.\s*\.[\s.]*(?:[/\\;?#\0]|$)/;
/** `%u002e`, and UTF-8 that spends more bytes on a character than it needs. */
const IRREGULAR = /%[uU][\da-fA-F]{4}|[\xc0\xc1\xf8-\xfd]|\xe0[\x80-\x9f]|\xf0[\x80-\x8f]/;

/** Whether any server might read a `..` segment in the path, however often it decodes it. */
export function climbs(pathAndQuery: string): boolean {
  let path = withoutQuery(pathAndQuery);
  for (let round = 0; round <= MOST_DECODINGS; round++) {
    const decoded = path.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
    if (decoded === path) return IRREGULAR.test(path) || PARENT.test(folded(path));
    path = decoded;
  }
  return true;
}

/** Unicode has other dots and slashes, which normalising turns into the plain ones. */
function folded(bytes: string): string {
  return /[\x80-\xff]/.test(bytes) ? Buffer.from(bytes, 'latin1').toString().normalize('NFKC') : bytes;
}
