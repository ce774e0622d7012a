/** RFC 9110 §7.6.1 and §11.7: fields that concern one connection or one proxy. */
const HOP_BY_HOP: ReadonlySet<string> = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authentication-info',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
]);

export const FIELD_NAME = /^[!#$%&'*+\-.^_`|~0-9A-Za-z]+$/;
export const FIELD_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;

/** An immutable field section. Order, letter case and repeats survive; values are bytes held as Latin-1. */
export class Fields {
  static readonly none = new Fields([]);

  /** `lines` alternates names and values, like Node's `rawHeaders`. Methods take names in lower case. */
  constructor(
    readonly lines: readonly string[],
    readonly names: readonly string[] = lowerCaseNames(lines),
  ) {}

  static of(record: Record<string, string>): Fields {
    return new Fields(Object.entries(record).flat());
  }

  has(name: string): boolean {
    return this.names.includes(name);
  }

  /** All lines of the field, combined as in RFC 9110 §5.3. */
  get(name: string): string | undefined {
    const first = this.names.indexOf(name);
    if (first < 0) return undefined;
    return this.names.includes(name, first + 1) ? this.all(name).join(', ') : this.lines[2 * first + 1];
  }

  all(name: string): string[] {
    return this.names.flatMap((candidate, index) => (candidate === name ? [this.lines[2 * index + 1]!] : []));
  }

  /** The members of a list of case-insensitive tokens. */
  tokens(name: string): string[] {
    const value = this.get(name);
    return value === undefined ? [] : splitList(value.toLowerCase());
  }

  pairs(): [name: string, value: string][] {
    return this.names.map((_, index) => [this.lines[2 * index]!, this.lines[2 * index + 1]!]);
  }

  filter(keep: (name: string) => boolean): Fields {
    if (this.names.every(keep)) return this;
    const lines: string[] = [];
    const names: string[] = [];
    for (let index = 0; index < this.names.length; index++) {
      const name = this.names[index]!;
      if (!keep(name)) continue;
      names.push(name);
      lines.push(this.lines[2 * index]!, this.lines[2 * index + 1]!);
    }
    return new Fields(lines, names);
  }

  without(...names: string[]): Fields {
    return this.filter((name) => !names.includes(name));
  }

  /** Adds a line. `name` is spelled as it will be sent. */
  plus(name: string, value: string): Fields {
    return new Fields([...this.lines, name, value], [...this.names, name.toLowerCase()]);
  }

  /** Replaces all lines of a field. `name` is spelled as it will be sent. */
  with(name: string, value: string): Fields {
    return this.without(name.toLowerCase()).plus(name, value);
  }

  /** With the lines of one field moved to the end. */
  endingWith(name: string): Fields {
    return this.overlaidWith(this.filter((candidate) => candidate === name));
  }

  /** These fields, with those that `newer` also has replaced. */
  overlaidWith(newer: Fields): Fields {
    const kept = this.filter((name) => !newer.has(name));
    return new Fields([...kept.lines, ...newer.lines], [...kept.names, ...newer.names]);
  }

  endToEnd(): Fields {
    const connection = this.get('connection');
    const named = connection === undefined || connection === 'keep-alive' ? [] : this.tokens('connection');
    // Content-Length frames the message, so naming it in Connection must not remove it.
    return this.filter((name) => !HOP_BY_HOP.has(name) && (name === 'content-length' || !named.includes(name)));
  }

  /** The HTTP/1.1 form, without the empty line that ends a head. */
  toString(): string {
    let text = '';
    for (let index = 0; index < this.lines.length; index += 2) {
      text += `${this.lines[index]}: ${this.lines[index + 1]}\r\n`;
    }
    return text;
  }
}

function lowerCaseNames(lines: readonly string[]): string[] {
  const names: string[] = [];
  for (let index = 0; index < lines.length; index += 2) names.push(lines[index]!.toLowerCase());
  return names;
}

/** Removes optional white space. `String.trim` would also take the byte 0xA0, which is data here. */
export function trimSpace(text: string): string {
  let start = 0;
  let end = text.length;
  while (start < end && isSpace(text.charCodeAt(start))) start++;
  while (end > start && isSpace(text.charCodeAt(end - 1))) end--;
  return text.slice(start, end);
}

function isSpace(code: number): boolean {
  return code === 0x20 || code === 0x09;
}

/** RFC 9110 §5.6.1: splits at commas outside quoted strings and drops empty members. */
export function splitList(text: string): string[] {
  const members: string[] = [];
  let start = 0;
  let quoted = false;
  for (let index = 0; index <= text.length; index++) {
    const character = text[index];
    if (character === '"') quoted = !quoted;
    else if (character === '\\' && quoted && index + 1 < text.length) index++;
    else if (character === undefined || (character === ',' && !quoted)) {
      const member = trimSpace(text.slice(start, index));
      if (member !== '') members.push(member);
      start = index + 1;
    }
  }
  return members;
}
