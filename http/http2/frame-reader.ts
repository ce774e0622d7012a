import { HpackDecoder } from './hpack';

const [DATA, HEADERS, RST_STREAM, PUSH_PROMISE, CONTINUATION] = [0, 1, 3, 5, 9];
const [END_STREAM, END_HEADERS, PADDED, PRIORITY] = [0x1, 0x4, 0x8, 0x20];
const FRAME_HEAD = 9;
/** The default of SETTINGS_MAX_FRAME_SIZE, which is never changed. */
const FRAME_SIZE = 16_384;
/** `:status: 200` in HPACK. */
const BLANK_HEAD = [0x88];

/** Is told what an origin sends on one stream. */
export interface StreamReader {
  /** Whether a final head has come. */
  readonly isAnswered: boolean;
  onFields(lines: string[], isLast: boolean): void;
  onData(length: number, isLast: boolean): void;
  onReset(code: number): void;
}

/**
 * Reads an origin's frames ahead of node:http2, and takes the fields out of them. node:http2 cannot be left to it:
 * - It drops without a word a field that it dislikes, such as `cache-control: private` with a space behind it.
 * - It refuses heads that browsers take.
 * - It ends a stream that was reset just as it ends a whole one.
 */
export class FrameReader {
  private readonly hpack = new HpackDecoder();
  private pending: Buffer = Buffer.alloc(0);
  /** What is missing of a DATA frame that has begun. */
  private dataToCome = 0;
  private block: { id: number; isLast: boolean; parts: Buffer[]; size: number } | undefined;

  constructor(
    private readonly streams: Pick<ReadonlyMap<number, StreamReader>, 'get'>,
    private readonly maxBlockSize: number,
    /** Takes the frames for node:http2, in which every head is a bare 200. */
    private readonly pass: (bytes: Buffer) => void,
  ) {}

  /** Throws if the connection cannot go on. */
  read(bytes: Buffer): void {
    const input = this.pending.length > 0 ? Buffer.concat([this.pending, bytes]) : bytes;
    let passed = 0;
    let offset = this.dataToCome;
    while (offset + FRAME_HEAD <= input.length) {
      const [size, type] = [FRAME_HEAD + input.readUIntBE(offset, 3), input[offset + 3]];
      if (size > FRAME_HEAD + FRAME_SIZE) throw new Error('it is not framed as HTTP/2');
      // Of DATA only the head and the length of the padding are needed, which spares a copy of the body.
      if (offset + (type === DATA ? Math.min(size, FRAME_HEAD + 1) : size) > input.length) break;
      if (type === HEADERS || type === CONTINUATION) {
        if (offset > passed) this.pass(input.subarray(passed, offset));
        passed = offset + size;
      }
      this.readFrame(input.subarray(offset, (offset += size)));
    }
    if (Math.min(offset, input.length) > passed) this.pass(input.subarray(passed, offset));
    this.dataToCome = Math.max(0, offset - input.length);
    this.pending = input.subarray(offset);
  }

  private readFrame(frame: Buffer): void {
    const [type, flags, id] = [frame[3]!, frame[4]!, frame.readUInt32BE(5) & 0x7fffffff];
    const isLast = (flags & END_STREAM) !== 0;
    if (type === PUSH_PROMISE) throw new Error('it is a push, which was not allowed');
    if (this.block ? type !== CONTINUATION || id !== this.block.id : type === CONTINUATION) {
      throw new Error('its frames are out of order');
    }
    if (type === HEADERS) {
      this.block = { id, isLast, parts: [], size: 0 };
      return this.gather(frame.subarray(...contentOf(frame, flags & PRIORITY ? 5 : 0)), flags);
    }
    if (type === CONTINUATION) return this.gather(frame.subarray(FRAME_HEAD), flags);
    if (type === DATA) {
      const [start, end] = contentOf(frame, 0);
      this.streams.get(id)?.onData(end - start, isLast);
    }
    if (type === RST_STREAM && frame.length === FRAME_HEAD + 4) {
      this.streams.get(id)?.onReset(frame.readUInt32BE(FRAME_HEAD));
    }
  }

  private gather(part: Buffer, flags: number): void {
    const block = this.block!;
    block.parts.push(part);
    if ((block.size += FRAME_HEAD + part.length) > this.maxBlockSize) throw new Error('its head has no end');
    if (!(flags & END_HEADERS)) return;
    this.block = undefined;
    const { id, isLast } = block;
    const lines = this.hpack.decode(Buffer.concat(block.parts));
    const stream = this.streams.get(id);
    if (!stream) return;
    const wasAnswered = stream.isAnswered;
    stream.onFields(lines, isLast);
    if (wasAnswered && isLast) this.pass(frameOf(DATA, END_STREAM, id, []));
    if (!wasAnswered && stream.isAnswered) {
      this.pass(frameOf(HEADERS, END_HEADERS | (isLast ? END_STREAM : 0), id, BLANK_HEAD));
    }
  }
}

/** RFC 9113 §6.1 and §6.2: what is left without the padding, and without `skipped` bytes at the start. */
function contentOf(frame: Buffer, skipped: number): [start: number, end: number] {
  const isPadded = (frame[4]! & PADDED) !== 0;
  const start = FRAME_HEAD + Number(isPadded) + skipped;
  const end = FRAME_HEAD + frame.readUIntBE(0, 3) - (isPadded ? (frame[FRAME_HEAD] ?? 0) : 0);
  if (end < start) throw new Error('its padding is longer than its frame');
  return [start, end];
}

function frameOf(type: number, flags: number, id: number, payload: number[]): Buffer {
  const frame = Buffer.from([0, 0, payload.length, type, flags, 0, 0, 0, 0, ...payload]);
  frame.writeUInt32BE(id, 5);
  return frame;
}
