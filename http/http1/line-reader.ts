const LF = 0x0a;
const CR = 0x0d;

/** Gathers lines from bytes that arrive in pieces. It looks at each byte once, and keeps none of the buffer. */
export class LineReader {
  /** Where the last call stopped. */
  offset = 0;
  /** What has come of an unfinished line or section, as Latin-1. */
  pending = '';
  /** 0 at the start of a line, -1 after a CR there, and 1 further on. */
  private column = 0;

  /** `room` is how many more bytes may be read. Once it is below zero, the text was too long. */
  constructor(public room: number) {}

  /** The next line with its ending, or undefined if it has not ended yet. */
  line(bytes: Buffer, start: number, end: number): string | undefined {
    const stop = Math.min(end, start + this.room + 1);
    let index = start;
    while (index < stop && bytes[index] !== LF) index++;
    return this.take(bytes, start, index, stop);
  }

  /** The lines up to and including an empty one, or undefined if that has not come yet. */
  section(bytes: Buffer, start: number, end: number): string | undefined {
    const stop = Math.min(end, start + this.room + 1);
    let { column } = this;
    let index = start;
    for (; index < stop; index++) {
      const byte = bytes[index];
      if (byte !== LF) column = column === 0 && byte === CR ? -1 : 1;
      else if (column > 0) column = 0;
      else break;
    }
    this.column = index < stop ? 0 : column;
    return this.take(bytes, start, index, stop);
  }

  private take(bytes: Buffer, start: number, last: number, stop: number): string | undefined {
    this.offset = last < stop ? last + 1 : stop;
    this.room -= this.offset - start;
    const text = this.pending + bytes.toString('latin1', start, this.offset);
    const isWhole = last < stop && this.room >= 0;
    this.pending = isWhole ? '' : text;
    return isWhole ? text : undefined;
  }
}

export function isEmptyLine(line: string): boolean {
  return line === '\r\n' || line === '\n';
}
