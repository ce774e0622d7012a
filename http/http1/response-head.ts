import type { Fields } from '../fields';
import { ParseFailure } from '../parse-failure';
import { cleanValue, NO_BODY, repairResponse } from '../repair';
import type { Framing } from './body-decoder';
import { cleanFields, responseFields } from './field-lines';

export interface StatusLine {
  readonly version: '1.0' | '1.1';
  readonly status: number;
  readonly statusText: string;
  readonly doubt: string | undefined;
}

export interface ParsedResponse extends StatusLine {
  /** Clean, with the hop-by-hop fields still in. Content-Length is there at most once, and never beside chunks. */
  readonly fields: Fields;
  readonly framing: Framing;
  /** Why its framing cannot be trusted, if it cannot. Such a response is never stored. */
  readonly doubt: string | undefined;
  /** Whether, as far as the head tells, the connection can take another request. */
  readonly keepsAlive: boolean;
}

const CLEAN_STATUS = /^HTTP\/1\.[01] [1-9]\d\d [\t\x20-\x7e\x80-\xff]*\r\n$/;
/** Like Chromium, this looks past four bytes of junk. ICY is what Shoutcast servers say. */
const PROTOCOL = /^([^]{0,4}?)(?:HTTP|ICY(?= ))/i;
const AFTER_PROTOCOL = /^(?:\/(\d+(?:\.\d+)?))?[^ \t]*[ \t]*(\d*)[ \t]*([^]*)$/;

export const NOT_HTTP = new ParseFailure('it does not begin with a status line');

export function beginsResponse(text: string): boolean {
  return PROTOCOL.test(text);
}

export function parseStatusLine(line: string): StatusLine | ParseFailure {
  if (CLEAN_STATUS.test(line)) {
    const version = line.charCodeAt(7) === 0x31 ? '1.1' : '1.0';
    return { version, status: Number(line.slice(9, 12)), statusText: line.slice(13, -2), doubt: undefined };
  }
  const start = PROTOCOL.exec(line);
  if (!start) return NOT_HTTP;
  const rest = line.slice(start[0].length, line.endsWith('\r\n') ? -2 : -1);
  const [, version = '1.0', digits = '', text = ''] = AFTER_PROTOCOL.exec(rest)!;
  const status = digits === '' ? 200 : Number(digits);
  if (status < 100 || status > 999) return new ParseFailure(`it has the invalid status ${digits.slice(0, 9)}`);
  let doubt: string | undefined;
  if (/[\r\0]/.test(rest)) doubt = 'its head has a stray CR or NUL';
  if (digits === '') doubt = 'it has no status';
  // They may be the end of the response before it.
  if (start[1]) doubt = 'there are other bytes before its status line';
  return { version: Number(version) > 1 ? '1.1' : '1.0', status, statusText: cleanValue(text), doubt };
}

/** RFC 9112 §6.3, and what browsers do where it calls a response invalid. */
export function parseResponse(method: string, line: StatusLine, section: string): ParsedResponse | ParseFailure {
  const { version, status, statusText } = line;
  let { doubt } = line;
  let received = cleanFields(section);
  if (!received) {
    const read = responseFields(section);
    received = read.fields;
    doubt ??= read.doubt;
  }
  const isSwitch = status === 101 || (method === 'CONNECT' && status >= 200 && status < 300);
  const hasBody = method !== 'HEAD' && status >= 200 && status !== 204 && status !== 304 && !isSwitch;
  const coding = received.get('transfer-encoding');
  let isChunked = false;
  if (coding !== undefined && hasBody) {
    const codings = received.tokens('transfer-encoding');
    // None was offered in TE, and dropping the field would pass the coded bytes off as the content.
    const unasked = /gzip|deflate|compress|\bbr\b|zstd/i.exec(coding);
    if (unasked) {
      const reason = `it has the transfer coding "${unasked[0]}", which was not asked for`;
      return new ParseFailure(reason, 'http_response_transfer_coding');
    }
    isChunked = codings.includes('chunked');
    if (received.has('content-length')) doubt ??= 'it has both Content-Length and Transfer-Encoding';
    if (version === '1.0') doubt ??= 'it has Transfer-Encoding in HTTP/1.0';
    if (isChunked ? codings.length > 1 : /chunked/i.test(coding)) doubt ??= 'its Transfer-Encoding is not plain';
  }
  if (coding !== undefined && status === 204) doubt ??= NO_BODY;
  // The length that a HEAD is told must be the one that a GET would be.
  if (coding !== undefined && (isChunked || !hasBody)) received = received.without('content-length');

  const repaired = repairResponse(status, received, hasBody);
  if (repaired instanceof ParseFailure) return repaired;
  const { fields, length } = repaired;
  doubt ??= repaired.doubt;
  let framing: Framing = !hasBody ? 0 : isChunked ? 'chunked' : (length ?? 'close');
  // A 304 may state a length, but servers that do sometimes send the body too.
  const mayHaveMore = framing === 'close' || isSwitch || (status === 304 && (coding !== undefined || !!length));
  // A 205 has no content, so browsers do not wait for the close.
  if (status === 205 && framing === 'close') framing = 0;
  const keepsAlive = doubt === undefined && !mayHaveMore && wantsKeepAlive(version, fields);
  return { version, status, statusText, fields, framing, doubt, keepsAlive };
}

/** RFC 9112 §9.3 */
function wantsKeepAlive(version: string, fields: Fields): boolean {
  const connection = fields.get('connection') ?? fields.get('proxy-connection');
  if (connection === undefined) return version === '1.1';
  if (connection === 'keep-alive') return true;
  return !/\bclose\b/i.test(connection) && (version === '1.1' || /\bkeep-alive\b/i.test(connection));
}
