import { Transform } from 'node:stream';

/** In characters. A longer value is left as it is, so that what is held back stays small. */
const LONGEST_LINK = 8192;

/**
 * Replaces the text of every member named `key`, as the document streams by, and leaves all other bytes alone. A quote
 * within a string has a backslash before it, so `"key":` cannot be mistaken. `rewrite` may decline with undefined.
 */
export function jsonLinks(key: string, rewrite: (link: string) => string | undefined): Transform {
  const space = '\\s{0,64}';
  const text = `(?:[^"\\\\]|\\\\.){0,${LONGEST_LINK}}`;
  const member = new RegExp(`(?<!\\\\)("${key}"${space}:${space})("${text}")`, 'g');
  const begun = new RegExp(`\\\\$|\\\\?"(?:[a-z]{0,${key.length}}|${key}"${space}(?::${space}(?:"${text}\\\\?)?)?)$`);
  let held = '';
  return new Transform({
    transform(bytes: Buffer, _, done) {
      // Latin-1 keeps every byte, even where a chunk ends within a character.
      const input = held + bytes.toString('latin1');
      let output = '';
      let end = 0;
      for (const { 0: whole, 1: start, 2: value, index } of input.matchAll(member)) {
        output += input.slice(end, index) + start! + rewritten(value!, rewrite);
        end = index + whole.length;
      }
      const rest = input.slice(end);
      held = begun.exec(rest)?.[0] ?? '';
      done(null, Buffer.from(output + rest.slice(0, rest.length - held.length), 'latin1'));
    },
    flush: (done) => done(null, Buffer.from(held, 'latin1')),
  });
}

function rewritten(literal: string, rewrite: (link: string) => string | undefined): string {
  let link: string;
  try {
    link = /[^\x20-\x5b\x5d-\x7e]/.test(literal)
      ? (JSON.parse(Buffer.from(literal, 'latin1').toString()) as string)
      : literal.slice(1, -1);
  } catch {
    return literal;
  }
  const other = rewrite(link);
  return other === undefined || other === link ? literal : JSON.stringify(other);
}
