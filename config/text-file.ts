import { readFile } from 'node:fs/promises';
import {
  findNodeAtLocation,
  getNodeValue,
  type Node,
  type ParseError,
  parseTree,
  printParseErrorCode,
} from 'jsonc-parser';
import { codeOf, messageOf } from '../http/problem';
import { ConfigError, formatPath, type KeyPath, type Locate } from './validate';

export interface Line {
  readonly text: string;
  /** `file:number` */
  readonly place: string;
}

/** The one place that reads files written by people, in whatever way their editor saved them. */
export async function readTextFile(path: string): Promise<string> {
  const bytes = await readFile(path).catch((error) => {
    const known = { ENOENT: 'no such file', EISDIR: 'it is a directory', EACCES: 'permission denied' }[
      codeOf(error) ?? ''
    ];
    throw new ConfigError(`${path}: cannot be read: ${known ?? messageOf(error)}`, { cause: error });
  });
  return decodeText(bytes, path);
}

/** UTF-8 or UTF-16, with or without a byte-order mark. Line ends become `\n`. */
export function decodeText(bytes: Buffer, name: string): string {
  const mark = bytes.length >= 2 ? bytes.readUInt16BE(0) : -1;
  // Without a mark, the zero byte of an ASCII character gives UTF-16 away.
  const encoding =
    mark === 0xfeff || bytes[0] === 0 ? 'utf-16be' : mark === 0xfffe || bytes[1] === 0 ? 'utf-16le' : 'utf-8';
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n');
  const invalid = Math.max(text.indexOf('\uFFFD'), text.indexOf('\0'));
  if (invalid >= 0) {
    throw new ConfigError(
      `${name}:${lineAt(text, invalid)}: the text is neither UTF-8 nor UTF-16; save the file as UTF-8`,
    );
  }
  return text;
}

/** The lines that say something: trimmed, without blank ones and comments. */
export function meaningfulLines(text: string, name: string): Line[] {
  return text
    .split('\n')
    .map((line, index) => ({ text: line.replace(/(?:^|\s)#.*/, '').trim(), place: `${name}:${index + 1}` }))
    .filter((line) => line.text !== '' && !line.text.startsWith('//'));
}

/** JSON with comments and trailing commas. The value is undefined for a file that holds none. */
export function parseJsonText(text: string, name: string): { value: unknown; locate: Locate } {
  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
  const [error] = errors;
  if (error) {
    const cause = printParseErrorCode(error.error)
      .replace(/\B[A-Z]/g, ' $&')
      .toLowerCase();
    throw new ConfigError(
      `${name}:${lineAt(text, error.offset)}: not valid JSON: ${cause}${hintFor(text[error.offset]!, cause)}`,
    );
  }
  const placeOf = (node: Node): string => `${name}:${lineAt(text, node.offset)}`;
  if (root) refuseRepeatedKeys(root, [], placeOf);
  const locate = (path: KeyPath): string => {
    const node = root && findNodeAtLocation(root, [...path]);
    if (node) return placeOf(node.parent?.type === 'property' ? node.parent : node);
    return path.length > 0 ? locate(path.slice(0, -1)) : name;
  };
  return { value: root && getNodeValue(root), locate };
}

function hintFor(character: string, cause: string): string {
  if (cause.includes('escape')) return '; write a backslash as \\\\ or use /';
  if (character === '#') return '; comments start with //';
  return cause === 'invalid symbol' ? '; keys and text need straight double quotes' : '';
}

function refuseRepeatedKeys(node: Node, path: KeyPath, placeOf: (node: Node) => string): void {
  const seen = new Set<string | number>();
  for (const [index, child] of (node.children ?? []).entries()) {
    const [key, value] =
      child.type === 'property' ? [child.children![0]!.value as string, child.children![1]!] : [index, child];
    if (seen.has(key))
      throw new ConfigError(`${placeOf(child)}: ${formatPath([...path, key])}: is set twice; keep one`);
    seen.add(key);
    refuseRepeatedKeys(value, [...path, key], placeOf);
  }
}

function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split('\n').length;
}
