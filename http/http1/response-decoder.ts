import type { Fields } from '../fields';
import { cutShort, ParseFailure, tooLarge } from '../parse-failure';
import { BodyDecoder, type BodyReceiver, type Framing, type Progress } from './body-decoder';
import { isEmptyLine, LineReader } from './line-reader';
import {
  beginsResponse,
  NOT_HTTP,
  type ParsedResponse,
  parseResponse,
  parseStatusLine,
  type StatusLine,
} from './response-head';

const SIZE = /^[\da-f]{1,16} {0,16}(?:;|\r?\n)/i;
const UNFINISHED_SIZE = /^(?:[\da-f]{1,16} {0,16}\r?)?$/i;

export interface ResponseReceiver extends BodyReceiver {
  /** Any 1xx but 101, asked for or not. */
  interim(head: ParsedResponse): void;
  head(head: ParsedResponse): void;
}

/**
 * Reads the answer to one request. It keeps nothing of the buffers that it is given, so the caller may use them
 * again; only the ranges handed to `data` are borrowed. Once it is done or has failed, it must not be called again.
 */
export class ResponseDecoder {
  /** Where the last `read` stopped. After a 101 or an accepted CONNECT, the other protocol starts here. */
  offset = 0;
  private readonly lines: LineReader;
  private statusLine: StatusLine | undefined;
  private interimDoubt: string | undefined;
  private body: BodyDecoder | undefined;
  private head: ParsedResponse | undefined;
  /** The start of an HTTP/1.0 body that is said to be chunked, until it shows whether it is. */
  private probe: string | undefined;
  private hasHeard = false;
  private isSpent = false;

  constructor(
    private readonly method: string,
    private readonly maxHeadSize: number,
    private readonly receiver: ResponseReceiver,
  ) {
    this.lines = new LineReader(maxHeadSize);
  }

  /** False while nothing but empty lines has come, so that a closed connection may just have been a stale one. */
  get hasBegun(): boolean {
    return this.hasHeard || (this.lines.pending !== '' && this.lines.pending !== '\r');
  }

  get trailers(): Fields | undefined {
    return this.body?.trailers;
  }

  /** The head's doubt, or one that the chunks have raised since. */
  get doubt(): string | undefined {
    return this.head?.doubt ?? this.body?.doubt;
  }

  /** Once done: whether the connection can take another request. It cannot if bytes were left over. */
  get isReusable(): boolean {
    return this.head !== undefined && this.head.keepsAlive && !this.isSpent && this.doubt === undefined;
  }

  read(bytes: Buffer, start: number = 0, end: number = bytes.length): Progress {
    for (this.offset = start; !this.body;) {
      if (this.offset === end) return 'more';
      const failure = this.readHead(bytes, end);
      if (failure) return failure;
    }
    if (this.probe !== undefined) {
      const text = this.probe + bytes.toString('latin1', this.offset, Math.min(end, this.offset + 64));
      if (UNFINISHED_SIZE.test(text)) {
        this.probe = text;
        this.offset = end;
        return 'more';
      }
      this.body = this.afterProbe(SIZE.test(text) ? 'chunked' : 'close');
    }
    const progress = this.body.read(bytes, this.offset, end);
    this.offset = this.body.offset;
    if (this.offset < end) this.isSpent = true;
    return progress;
  }

  /** The origin has closed the connection in good order. A reset is no such close, and ends no body. */
  close(): 'done' | ParseFailure {
    this.isSpent = true;
    if (this.probe) this.body = this.afterProbe('close');
    if (this.body) return this.body.close();
    if (!this.hasBegun) return new ParseFailure('the connection closed before it began', 'connection_terminated');
    const { pending } = this.lines;
    if (!this.statusLine && pending.length >= 8 && !beginsResponse(pending)) return NOT_HTTP;
    // Small servers leave the empty line out. That is taken only where no content can have been lost with it.
    if (this.statusLine && this.statusLine.status >= 200 && (pending === '' || pending.endsWith('\n'))) {
      const line = { ...this.statusLine, doubt: 'the empty line after its head is missing' };
      const head = parseResponse(this.method, line, `${pending}\r\n`);
      if (!(head instanceof ParseFailure) && (head.framing === 0 || (head.framing === 'close' && head.status >= 300)))
        return this.begin(head).close();
    }
    return cutShort('before the end of its head');
  }

  private readHead(bytes: Buffer, end: number): ParseFailure | undefined {
    const { lines, statusLine, offset } = this;
    const text = statusLine ? lines.section(bytes, offset, end) : lines.line(bytes, offset, end);
    this.offset = lines.offset;
    if (text === undefined) {
      if (lines.room >= 0) return undefined;
      return statusLine || beginsResponse(lines.pending) ? tooLarge('head') : NOT_HTTP;
    }
    if (!statusLine) {
      if (isEmptyLine(text)) return undefined;
      this.hasHeard = true;
      const line = parseStatusLine(text);
      if (line instanceof ParseFailure) return line;
      this.statusLine = this.interimDoubt ? { ...line, doubt: this.interimDoubt } : line;
      return undefined;
    }
    const head = parseResponse(this.method, statusLine, text);
    if (head instanceof ParseFailure) return head;
    if (head.status >= 200 || head.status === 101) return void this.begin(head);
    this.statusLine = undefined;
    this.interimDoubt = head.doubt;
    lines.room = this.maxHeadSize;
    this.receiver.interim(head);
    return undefined;
  }

  /** Old proxies take the chunks apart and leave the field in. Chromium expects that, and curl expects chunks. */
  private afterProbe(framing: Framing): BodyDecoder {
    const body = new BodyDecoder(framing, 'response', this.maxHeadSize, this.receiver);
    const held = Buffer.from(this.probe!, 'latin1');
    this.probe = undefined;
    body.read(held, 0, held.length);
    return body;
  }

  private begin(head: ParsedResponse): BodyDecoder {
    this.head = head;
    if (head.version === '1.0' && head.framing === 'chunked') this.probe = '';
    this.body = new BodyDecoder(head.framing, 'response', this.maxHeadSize, this.receiver);
    this.receiver.head(head);
    return this.body;
  }
}
