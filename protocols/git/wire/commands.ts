import { decodeLines, DELIMITER, encodeLines, FLUSH, type Line, NotUnderstood, texts } from './packets';

// What a client posts to git-upload-pack: gitprotocol-v2(5), and gitprotocol-pack(5) for version 0.

export type Version = 0 | 2;
export type ObjectFormat = 'sha1' | 'sha256';

export interface ListRefs {
  readonly command: 'ls-refs';
  readonly format: ObjectFormat;
  /** None means every ref. */
  readonly prefixes: readonly string[];
  /** Of peel, symrefs and unborn. */
  readonly flags: readonly string[];
}

/** A request for objects, without what differs between equal ones. */
export interface Fetch {
  readonly command: 'fetch';
  readonly version: Version;
  readonly format: ObjectFormat;
  readonly wants: readonly string[];
  readonly haves: readonly string[];
  readonly shallows: readonly string[];
  /** The deepen, deepen-since and filter lines. */
  readonly limits: readonly string[];
  readonly flags: readonly string[];
  /** Without it, the request is a round of negotiation, which the origin may or may not answer with a pack. */
  readonly isDone: boolean;
}

/** `probe` is the lone flush with which git tries its credentials before a large request. */
export type Command = ListRefs | Fetch | { readonly command: 'probe' };

const INCIDENTAL = /^(?:agent=|session-id=|no-progress$)/;
/** Not sparse:oid, which names a file of some ref. */
const FILTER = '(?:blob:none|blob:limit=\\d{1,19}[kmgKMG]?|tree:\\d{1,9}|object:type=[a-z]{3,6})';
const LIMIT = new RegExp(
  `^(?:deepen \\d{1,10}|deepen-since \\d{1,19}|filter (?:${FILTER}|combine:${FILTER}(?:\\+${FILTER}){1,8}))$`,
);
const FLAG = /^(?:thin-pack|ofs-delta|include-tag|deepen-relative)$/;
const FLAG_OF_VERSION_0 =
  /^(?:multi_ack(?:_detailed)?|no-done|side-band(?:-64k)?|shallow|deepen-(?:since|not)|filter|allow-(?:tip|reachable)-sha1-in-want)$/;

/** Throws NotUnderstood for anything whose answer may depend on more than object IDs. */
export function parseCommand(body: Buffer, version: Version): Command {
  const lines = decodeLines(body);
  if (lines.length === 1 && lines[0] === FLUSH) return { command: 'probe' };
  return version === 2 ? parseVersion2(lines) : parseVersion0(lines);
}

function parseVersion2(lines: readonly Line[]): Command {
  if (lines.at(-1) !== FLUSH) throw new NotUnderstood('It does not end with a flush.');
  const middle = lines.includes(DELIMITER) ? lines.indexOf(DELIMITER) : lines.length - 1;
  const [command, ...capabilities] = texts(lines.slice(0, middle)).sort(commandFirst);
  const given = texts(lines.slice(middle + 1, -1));
  const { format, others } = withoutFormat(capabilities);
  if (others.length > 0) throw unknown(others[0]!);
  if (command === 'command=fetch') return parseFetch(2, format, given);
  if (command !== 'command=ls-refs') throw unknown(command?.replace('command=', '') ?? '');
  const flags = given.filter((line) => !line.startsWith('ref-prefix '));
  for (const flag of flags) if (!/^(?:peel|symrefs|unborn)$/.test(flag)) throw unknown(flag);
  return { command: 'ls-refs', format, flags, prefixes: valuesOf('ref-prefix', given) };
}

function parseVersion0(lines: readonly Line[]): Fetch {
  const middle = lines.indexOf(FLUSH);
  const [first = '', ...request] = texts(lines.slice(0, Math.max(middle, 0)));
  const [want, id, ...capabilities] = first.split(' ').filter(Boolean);
  const rest = lines.slice(middle + 1);
  const negotiation = texts(rest.at(-1) === FLUSH ? rest.slice(0, -1) : rest);
  const isOfNegotiation = (line: string): boolean => /^(?:have |done$)/.test(line);
  const isInOrder =
    want === 'want' &&
    !request.some(isOfNegotiation) &&
    negotiation.every(isOfNegotiation) &&
    !negotiation.slice(0, -1).includes('done');
  if (!isInOrder) throw new NotUnderstood('Its lines are not those of a fetch.');
  if (!capabilities.some((name) => name.startsWith('side-band')))
    throw new NotUnderstood('Without side-band, a whole pack cannot be told from a broken one.');
  // git does not name the object format here.
  const format = id?.length === idLength('sha256') ? 'sha256' : 'sha1';
  const { others } = withoutFormat(capabilities);
  return parseFetch(0, format, [`want ${id}`, ...others, ...request, ...negotiation]);
}

function parseFetch(version: Version, format: ObjectFormat, lines: readonly string[]): Fetch {
  const object = new RegExp(`^(?:want|have|shallow) [\\da-f]{${idLength(format)}}$`);
  const rest = lines.filter((line) => !object.test(line) && !INCIDENTAL.test(line) && line !== 'done');
  const flags = rest.filter((line) => !LIMIT.test(line));
  for (const flag of flags)
    if (!FLAG.test(flag) && !(version === 0 && FLAG_OF_VERSION_0.test(flag))) throw unknown(flag);
  const limits = rest.filter((line) => LIMIT.test(line)).sort();
  if (new Set(limits.map(firstWord)).size < limits.length) throw new NotUnderstood('It has two depths or filters.');
  const wants = sortedSet(valuesOf('want', lines));
  if (wants.length === 0) throw new NotUnderstood('It wants no object.');
  return {
    command: 'fetch',
    version,
    format,
    wants,
    haves: valuesOf('have', lines),
    shallows: sortedSet(valuesOf('shallow', lines)),
    limits,
    flags: sortedSet(flags),
    isDone: lines.includes('done'),
  };
}

export function encodeListRefs({ format, prefixes, flags }: ListRefs): Buffer {
  const given = [...flags, ...linesOf('ref-prefix', prefixes)];
  return encodeLines(['command=ls-refs', ...formatCapability(format), DELIMITER, ...given, FLUSH]);
}

export function encodeFetch({ version, format, wants, haves, shallows, limits, flags, isDone }: Fetch): Buffer {
  const [first, ...request] = [...linesOf('want', wants), ...linesOf('shallow', shallows), ...limits];
  const negotiation = [...linesOf('have', haves), ...(isDone ? ['done'] : [])];
  const capabilities = formatCapability(format);
  if (version === 2)
    return encodeLines([
      'command=fetch',
      ...capabilities,
      DELIMITER,
      ...flags,
      first!,
      ...request,
      ...negotiation,
      FLUSH,
    ]);
  const end: Line[] = haves.length > 0 && !isDone ? [FLUSH] : [];
  return encodeLines([[first, ...flags, ...capabilities].join(' '), ...request, FLUSH, ...negotiation, ...end]);
}

export function idLength(format: ObjectFormat): number {
  return format === 'sha1' ? 40 : 64;
}

export function sortedSet(values: Iterable<string>): string[] {
  return [...new Set(values)].sort();
}

/** The object format that capabilities name, and those of the others that matter. */
export function withoutFormat(capabilities: readonly string[]): { format: ObjectFormat; others: string[] } {
  const format = capabilities.includes('object-format=sha256') ? 'sha256' : 'sha1';
  return {
    format,
    others: capabilities.filter((name) => name !== `object-format=${format}` && !INCIDENTAL.test(name)),
  };
}

/** SHA-1 goes without saying, and an older origin would refuse the word. */
function formatCapability(format: ObjectFormat): string[] {
  return format === 'sha1' ? [] : [`object-format=${format}`];
}

function commandFirst(a: string, b: string): number {
  return Number(b.startsWith('command=')) - Number(a.startsWith('command='));
}

function valuesOf(name: string, lines: readonly string[]): string[] {
  return lines.filter((line) => line.startsWith(`${name} `)).map((line) => line.slice(name.length + 1));
}

function linesOf(name: string, values: readonly string[]): string[] {
  return values.map((value) => `${name} ${value}`);
}

/** What follows it may be a secret, as in a server-option. */
function firstWord(line: string): string {
  return /^[\w-]{0,40}/.exec(line)![0];
}

function unknown(line: string): NotUnderstood {
  return new NotUnderstood(`It has "${firstWord(line)}", in a form that the cache does not answer.`);
}
