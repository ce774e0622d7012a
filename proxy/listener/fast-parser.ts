import { Fields, trimSpace } from '../../http/fields';
import { RequestHead } from '../../policy/caching/request';

/** A longer head is left to Node's parser, which does not search it again for every packet. */
const LONGEST_HEAD = 16 * 1024;
const LONGEST_MEMO = 4096;

const URL_CHARACTERS = '[!$-;=?-\\[\\]_a-z~]';
const REQUEST_LINE = new RegExp(
  `(GET|HEAD) ((?:https?://[A-Za-z0-9.:\\[\\]-]+)?/${URL_CHARACTERS}*) HTTP/1\\.1\r\n`,
  'y',
);
const FIELD_LINE = /([!#$%&'*+\-.^_`|~0-9A-Za-z]+):([\t\x20-\x7e\x80-\xff]*)\r\n/y;
/** What a head that is still arriving may look like. Anything else is Node's to refuse. */
const UNFINISHED = /^(?:G|GE|GET|H|HE|HEA|HEAD|(?:GET|HEAD) (?:[\t\x20-\x7e\x80-\xff]|\r\n)*\r?)$/;
/** Fields that give a request content or another protocol. */
const FOREIGN_FIELDS = new Set(['content-length', 'transfer-encoding', 'upgrade', 'expect']);

export interface PlainRequest {
  readonly method: string;
  readonly target: string;
  readonly head: RequestHead;
  readonly wantsClose: boolean;
  /** The bytes that the request took. */
  readonly length: number;
}

/**
 * Parses complete HTTP/1.1 GET and HEAD requests without content, in their plainest spelling. It refuses
 * nothing: whatever it does not recognise is `foreign`, and goes untouched to Node's parser.
 */
export class FastParser {
  /** Clients repeat their fields from request to request, so the last ones are kept parsed. */
  private lastText = '';
  private lastHead: RequestHead | undefined;
  private lastWantsClose = false;

  constructor(private readonly clock: () => number) {}

  /** `text` holds the bytes as Latin-1. */
  parse(text: string, start: number, maxHeadSize: number): PlainRequest | 'unfinished' | 'foreign' {
    const limit = Math.min(LONGEST_HEAD, maxHeadSize);
    const end = text.indexOf('\r\n\r\n', start) + 4;
    if (end === 3) return text.length - start < limit && UNFINISHED.test(text.slice(start)) ? 'unfinished' : 'foreign';
    REQUEST_LINE.lastIndex = start;
    const line = end - start < limit ? REQUEST_LINE.exec(text) : null;
    if (!line) return 'foreign';
    const fieldText = text.slice(REQUEST_LINE.lastIndex, end - 2);
    if (fieldText !== this.lastText || !this.lastHead) {
      if (!this.parseFields(fieldText)) return 'foreign';
      // A slice would keep all of a long read alive.
      this.lastText = text.length <= LONGEST_MEMO ? fieldText : '\0';
    }
    return {
      method: line[1]!,
      target: line[2]!,
      head: this.lastHead!,
      wantsClose: this.lastWantsClose,
      length: end - start,
    };
  }

  private parseFields(text: string): boolean {
    const lines: string[] = [];
    const names: string[] = [];
    let wantsClose = false;
    for (FIELD_LINE.lastIndex = 0; FIELD_LINE.lastIndex < text.length;) {
      const match = FIELD_LINE.exec(text);
      if (!match) return false;
      const name = match[1]!.toLowerCase();
      const value = trimSpace(match[2]!);
      if (FOREIGN_FIELDS.has(name)) return false;
      if (name === 'connection' || name === 'proxy-connection') {
        if (!/^ *(?:keep-alive|close)$/i.test(match[2]!)) return false;
        wantsClose ||= value.length === 'close'.length;
      }
      names.push(name);
      lines.push(match[1]!, value);
    }
    if (!names.includes('host')) return false;
    this.lastHead = new RequestHead(new Fields(lines, names), this.clock());
    this.lastWantsClose = wantsClose;
    return true;
  }
}
