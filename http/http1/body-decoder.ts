import type { Fields } from '../fields';
import { cutShort, ParseFailure, tooLarge } from '../parse-failure';
import { repairTrailers } from '../repair';
import { requestFields, responseFields } from './field-lines';
import { isEmptyLine, LineReader } from './line-reader';

/** RFC 9112 §6.3: a length, chunks, or everything until the connection closes. */
export type Framing = number | 'chunked' | 'close';
export type Progress = 'more' | 'done' | ParseFailure;

export interface BodyReceiver {
  /** Never empty. `bytes` is the buffer that was given to `read`: copy the range if that buffer will be used again. */
  data(bytes: Buffer, start: number, end: number): void;
}

/** Chromium's limit. */
const LONGEST_SIZE_LINE = 16 * 1024;
const RESPONSE_SIZE = /^[ \t]*([\da-f]+)[ \t]*(?:;[^\n]*|\r)?\n$/i;
/** A quote that is left open could hide the end of the line from another reader. */
const REQUEST_SIZE =
  /^([\da-f]+)[ \t]*(?:;(?:[\t !#-~\x80-\xff]|"(?:[\t !#-[\]-~\x80-\xff]|\\[\t -~\x80-\xff])*")*)?\r\n$/i;

/** Takes the framing off one body. */
export class BodyDecoder {
  /** Where the last `read` stopped. */
  offset = 0;
  trailers: Fields | undefined;
  /** Why the end of the body cannot be trusted, if it cannot. */
  doubt: string | undefined;
  private state: 'data' | 'data-end' | 'size' | 'trailers' | 'done';
  /** Of the body, or of the chunk. */
  private left: number;
  private readonly lines: LineReader | undefined;

  constructor(
    private readonly framing: Framing,
    private readonly of: 'request' | 'response',
    private readonly maxTrailerSize: number,
    private readonly receiver: BodyReceiver,
  ) {
    this.left = typeof framing === 'number' ? framing : Infinity;
    this.state = framing === 'chunked' ? 'size' : framing === 0 ? 'done' : 'data';
    this.lines = framing === 'chunked' ? new LineReader(LONGEST_SIZE_LINE) : undefined;
  }

  /** Stops at the end of the body. After a failure it must not be called again. */
  read(bytes: Buffer, start: number, end: number): Progress {
    for (this.offset = start; this.offset < end && this.state !== 'done';) {
      if (this.state === 'data') {
        this.readData(bytes, end);
      } else {
        const failure = this.readFraming(bytes, end, this.lines!);
        if (failure) return failure;
      }
    }
    return this.state === 'done' ? 'done' : 'more';
  }

  /** The sender has closed the connection in good order. */
  close(): 'done' | ParseFailure {
    if (this.state === 'done' || this.framing === 'close') return 'done';
    if (this.framing !== 'chunked') return cutShort(`${this.left} bytes short of its Content-Length`);
    if (this.state !== 'trailers' || this.of === 'request') return cutShort('before its last chunk');
    // The last chunk has shown that the content is whole, but trailers may be lost.
    this.doubt = 'the empty line after its last chunk is missing';
    return 'done';
  }

  private readData(bytes: Buffer, end: number): void {
    const start = this.offset;
    this.offset = Math.min(end, start + this.left);
    this.left -= this.offset - start;
    if (this.left === 0) {
      if (this.lines) this.expect('data-end', 2);
      else this.state = 'done';
    }
    this.receiver.data(bytes, start, this.offset);
  }

  private readFraming(bytes: Buffer, end: number, lines: LineReader): ParseFailure | undefined {
    const { state, offset } = this;
    if (state === 'data-end' && lines.room === 2 && offset + 1 < end && bytes.readUInt16BE(offset) === 0x0d0a) {
      this.offset += 2;
      return this.expect('size', LONGEST_SIZE_LINE);
    }
    const text = state === 'trailers' ? lines.section(bytes, offset, end) : lines.line(bytes, offset, end);
    this.offset = lines.offset;
    if (state === 'data-end' && !(text === undefined ? lines.pending === '\r' : isEmptyLine(text)))
      return new ParseFailure('a chunk is longer than its size says');
    if (text === undefined) {
      if (lines.room >= 0) return undefined;
      return state === 'size' ? new ParseFailure('the size line of a chunk is too long') : tooLarge('trailer section');
    }
    if (state === 'trailers') return this.takeTrailers(text);
    if (!text.endsWith('\r\n')) {
      if (this.of === 'request') return new ParseFailure('a line of its chunks ends in LF alone');
      // A size that is one too large would look just like this, and make content of the CR.
      this.doubt = 'a line of its chunks ends in LF alone';
    }
    return state === 'size' ? this.takeSize(text) : this.expect('size', LONGEST_SIZE_LINE);
  }

  private takeSize(line: string): ParseFailure | undefined {
    const digits = (this.of === 'request' ? REQUEST_SIZE : RESPONSE_SIZE).exec(line)?.[1];
    this.left = parseInt(digits ?? '', 16);
    if (!Number.isSafeInteger(this.left)) return new ParseFailure('the size of a chunk is invalid');
    return this.left > 0 ? this.expect('data', 0) : this.expect('trailers', this.maxTrailerSize);
  }

  private takeTrailers(section: string): ParseFailure | undefined {
    if (section !== '\r\n') {
      const fields = this.of === 'request' ? requestFields(section, '\r\n') : responseFields(section).fields;
      if (fields instanceof ParseFailure) return fields;
      const kept = repairTrailers(fields);
      if (kept.names.length > 0) this.trailers = kept;
    }
    return this.expect('done', 0);
  }

  private expect(state: BodyDecoder['state'], room: number): undefined {
    this.state = state;
    this.lines!.room = room;
  }
}
