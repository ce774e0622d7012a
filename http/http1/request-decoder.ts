import { FIELD_NAME, type Fields } from '../fields';
import { ParseFailure, tooLarge } from '../parse-failure';
import { escapeTarget } from '../target';
import { cleanFields, requestFields } from './field-lines';
import { isEmptyLine, LineReader } from './line-reader';

/** What the fields of a request say. GETs of one connection that repeat their fields get the same object. */
export interface RequestSection {
  readonly version: '1.0' | '1.1';
  readonly fields: Fields;
  readonly framing: number | 'chunked';
  readonly keepsAlive: boolean;
}

export interface ParsedRequest {
  readonly method: string;
  /** As it was sent, but with the bytes that a URL cannot hold escaped. */
  readonly target: string;
  readonly section: RequestSection;
}

interface RequestLine {
  readonly method: string;
  readonly target: string;
  readonly version: '1.0' | '1.1';
  readonly lineEnd: string;
}

/** The first byte of a TLS connection. */
export const TLS_HANDSHAKE = 0x16;
/** The fields of a longer head are not remembered, which bounds what an idle connection holds. */
const LONGEST_USUAL = 4096;
const CLOSE = /(?:^|,)[ \t]*close[ \t]*(?:,|$)/i;
const USUAL_LINE = /(GET|HEAD) ([\x21-\x7e]+) HTTP\/1\.1\r\n/y;
const REQUEST_LINE = /^([^ ]+) +([^ \t-\r\0]+) +HTTP\/(\d)\.(\d) *(\r?\n)$/;
const NO_METHOD = new ParseFailure('it does not begin with a method');
const IS_TLS = new ParseFailure('it is a TLS handshake, where plain HTTP was expected');

/** Reads the heads of one connection's requests; a `BodyDecoder` reads what lies between. It keeps no buffer. */
export class RequestDecoder {
  /** Where the last `read` stopped. */
  offset = 0;
  private lines: LineReader | undefined;
  private line: RequestLine | undefined;
  /** Clients repeat their fields from request to request, so the last ones are kept parsed. */
  private lastText = '';
  private last: RequestSection | undefined;

  /** Whether a part of a head has come. The empty line that some clients send after a body is none. */
  get hasBegun(): boolean {
    return this.line !== undefined || (this.lines !== undefined && this.lines.pending !== '');
  }

  /** Stops at the end of a head. Undefined asks for more bytes. After a failure it must not be called again. */
  read(bytes: Buffer, start: number, end: number, maxHeadSize: number): ParsedRequest | ParseFailure | undefined {
    const usual = this.readUsual(bytes, start, end, maxHeadSize);
    if (usual) return usual;
    const lines = (this.lines ??= new LineReader(maxHeadSize));
    for (this.offset = start; this.offset < end;) {
      const { line, offset } = this;
      // TLS or SOCKS, sent here by mistake, may never bring the end of a line.
      if (!this.hasBegun && !canBeginLine(bytes[offset]!)) return bytes[offset] === TLS_HANDSHAKE ? IS_TLS : NO_METHOD;
      const text = line ? lines.section(bytes, offset, end) : lines.line(bytes, offset, end);
      this.offset = lines.offset;
      if (text === undefined) return lines.room < 0 ? tooLarge('head') : undefined;
      if (line) return this.finish(line, text);
      if (isEmptyLine(text)) continue;
      const parsed = parseRequestLine(text);
      if (parsed instanceof ParseFailure) return parsed;
      this.line = parsed;
    }
    return undefined;
  }

  /** The way of most hits: a GET that has come whole and needs no repair. The same bytes may be given to `read` after it. */
  readUsual(bytes: Buffer, start: number, end: number, maxHeadSize: number): ParsedRequest | undefined {
    if (this.lines) return undefined;
    const text = bytes.toString('latin1', start, Math.min(end, start + LONGEST_USUAL, start + maxHeadSize));
    USUAL_LINE.lastIndex = 0;
    const line = USUAL_LINE.exec(text);
    if (!line) return undefined;
    const from = USUAL_LINE.lastIndex;
    if (!this.last || text.slice(from, from + this.lastText.length) !== this.lastText) {
      const fieldText = text.slice(from, text.indexOf('\r\n\r\n', from - 2) + 4);
      const fields = cleanFields(fieldText);
      const section = fields && sectionOf('1.1', fields);
      if (!section || section instanceof ParseFailure) return undefined;
      this.lastText = fieldText;
      this.last = section;
    }
    this.offset = start + from + this.lastText.length;
    return { method: line[1]!, target: line[2]!, section: this.last };
  }

  private finish({ method, target, version, lineEnd }: RequestLine, text: string): ParsedRequest | ParseFailure {
    this.lines = this.line = undefined;
    const fields = requestFields(text, lineEnd);
    const section = fields instanceof ParseFailure ? fields : sectionOf(version, fields);
    return section instanceof ParseFailure ? section : { method, target, section };
  }
}

function canBeginLine(byte: number): boolean {
  return byte > 0x20 ? byte < 0x7f : byte === 0x0d || byte === 0x0a;
}

/** RFC 9112 §3 */
function parseRequestLine(text: string): RequestLine | ParseFailure {
  const match = REQUEST_LINE.exec(text);
  if (!match) return new ParseFailure('its first line is not a method, a URL without spaces and a version');
  if (!FIELD_NAME.test(match[1]!)) return NO_METHOD;
  if (match[3] !== '1') return new ParseFailure('only HTTP/1.0 and 1.1 are spoken here', undefined, 505);
  const version = match[4] === '0' ? '1.0' : '1.1';
  return { method: match[1]!, target: escapeTarget(match[2]!), version, lineEnd: match[5]! };
}

function sectionOf(version: '1.0' | '1.1', fields: Fields): RequestSection | ParseFailure {
  const framing = framingOf(version, fields);
  if (framing instanceof ParseFailure) return framing;
  const wantsClose = CLOSE.test(fields.get('connection') ?? '') || CLOSE.test(fields.get('proxy-connection') ?? '');
  // RFC 9112 §9.3: a proxy keeps no connection with an HTTP/1.0 client, whatever that asks for.
  return { version, fields, framing, keepsAlive: version === '1.1' && !wantsClose };
}

/** RFC 9112 §6.1 and §6.3. Nothing is repaired here: a guess could differ from that of a proxy in front. */
function framingOf(version: string, fields: Fields): number | 'chunked' | ParseFailure {
  const length = fields.get('content-length');
  const coding = fields.get('transfer-encoding');
  if (coding === undefined) {
    if (length === undefined) return 0;
    const isNumber = /^\d{1,19}$/.test(length) && Number.isSafeInteger(Number(length));
    return isNumber ? Number(length) : new ParseFailure('its Content-Length is not one plain number');
  }
  if (length !== undefined) return new ParseFailure('it has both Content-Length and Transfer-Encoding');
  if (version === '1.0') return new ParseFailure('it has Transfer-Encoding in HTTP/1.0');
  if (coding.toLowerCase() === 'chunked') return 'chunked';
  const codings = fields.tokens('transfer-encoding');
  const isFramed = codings.length > 1 && codings.indexOf('chunked') === codings.length - 1;
  return new ParseFailure('it has a transfer coding other than "chunked"', undefined, isFramed ? 501 : 400);
}
