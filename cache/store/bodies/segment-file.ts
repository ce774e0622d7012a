import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { type ByteRange, RangeSet } from '../../../http/range-set';

/** No segment crosses a multiple of this, and a complete body below it lives in the database. */
export const BLOCK_SIZE = 256 * 1024;
export const SUMS_SUFFIX = '.sums';
/** More buffers than this take several system calls, between which another process could append. */
const MOST_BUFFERS = 1024;

const { O_APPEND, O_CREAT, O_RDONLY, O_RDWR } = constants;
const FLAGS = { read: O_RDONLY, extend: O_RDWR, create: O_RDWR | O_CREAT };
const RECORD_SIZE = { 'in-place': 16, packed: 22 };

export type Mode = keyof typeof FLAGS;
/** Whether each byte is at its own offset, or segments follow each other as they came. */
type Layout = keyof typeof RECORD_SIZE;

/** Bytes of a body that were written together and share a checksum. */
export interface Segment extends ByteRange {
  readonly crc: number;
  readonly file: SegmentFile;
  /** Where in that file they are. */
  readonly position: number;
}

export interface Run extends ByteRange {
  readonly chunks: readonly Buffer[];
}

/**
 * A file of segments, and beside it an append-only list of them. A segment is listed after it is written, so whatever
 * survives a crash is usable. Several processes can write at once.
 */
export class SegmentFile {
  /** As last seen. Another process may have added to it. */
  size = 0;
  private unallocated = 0;
  /** The parts of the file that the list has named so far. */
  private readonly filled = new RangeSet();
  private listedBytes = 0;

  private constructor(
    private readonly id: string,
    private readonly layout: Layout,
    private readonly data: FileHandle,
    private readonly sums: FileHandle,
  ) {}

  static async open(path: string, id: string, layout: Layout, mode: Mode): Promise<SegmentFile> {
    const data = await open(path, FLAGS[mode] | (layout === 'packed' ? O_APPEND : 0), 0o600);
    try {
      return new SegmentFile(id, layout, data, await open(path + SUMS_SUFFIX, FLAGS[mode] | O_APPEND, 0o600));
    } catch (error) {
      await data.close();
      throw error;
    }
  }

  /** Whether it had holes when its list was last read. A copy has zeros in their place, so the list is asked first. */
  get isSparse(): boolean {
    const end = this.filled.nextMissing(0);
    return this.filled.size > end || (this.size > end && this.unallocated > BLOCK_SIZE);
  }

  /** The segments listed since the last call, by this process or another. */
  async newSegments(): Promise<Segment[]> {
    const recordSize = RECORD_SIZE[this.layout];
    const unread = (await this.sums.stat()).size - this.listedBytes;
    const [{ buffer, bytesRead }] = await Promise.all([
      this.sums.read(Buffer.allocUnsafe(Math.max(0, unread)), { position: this.listedBytes }),
      this.measure(),
    ]);
    const segments: Segment[] = [];
    let position = 0;
    while (position + recordSize <= bytesRead) {
      const segment = this.decode(buffer.subarray(position, position + recordSize));
      // A list that was copied later than its file names segments that the copy lacks.
      if (segment && segment.position + segment.end - segment.start <= this.size) segments.push(segment);
      // A torn record shifts those after it.
      position += segment ? recordSize : 1;
    }
    this.listedBytes += position;
    for (const { position: at, start, end } of segments) this.filled.add(at, at + end - start);
    return this.layout === 'packed' ? this.withoutOverwritten(segments) : segments;
  }

  /** Writes a segment, which counts once it is listed. */
  async write({ start, end, chunks }: Run): Promise<Segment> {
    const crc = chunks.reduce((sum, chunk) => crc32(chunk, sum), this.seed(start));
    if (this.layout === 'packed')
      return { start, end, crc, file: this, position: await this.append(chunks, end - start) };
    expectWritten(await this.data.writev(chunks as Buffer[], start), end - start);
    this.size = Math.max(this.size, end);
    return { start, end, crc, file: this, position: start };
  }

  async list(segments: readonly Segment[]): Promise<void> {
    const records = Buffer.concat(segments.map((segment) => this.encode(segment)));
    expectWritten(await this.sums.write(records), records.length);
  }

  /** Fills `into` with the segment. False if the bytes on disk are not the ones that were written. */
  async read({ start, end, crc, position }: Segment, into: Buffer): Promise<boolean> {
    const { bytesRead } = await this.data.read(into, 0, end - start, position);
    return bytesRead === end - start && crc32(into, this.seed(start)) === crc;
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.data.close(), this.sums.close()]);
  }

  /** Where a copy lacked segments, others have been appended in their place since. */
  private async withoutOverwritten(segments: readonly Segment[]): Promise<Segment[]> {
    const later = new RangeSet();
    const kept: Segment[] = [];
    for (const segment of segments.toReversed()) {
      const { position, start, end } = segment;
      const isInDoubt = later.nextPresent(position) < position + end - start;
      if (!isInDoubt || (await this.read(segment, Buffer.allocUnsafe(end - start)))) kept.push(segment);
      later.add(position, position + end - start);
    }
    return kept.reverse();
  }

  private async measure(): Promise<number> {
    const { size, blocks } = await this.data.stat();
    this.unallocated = size - blocks * 512;
    return (this.size = size);
  }

  /** Returns where the bytes went. Node does not tell, so after another process's append they are looked for. */
  private async append(chunks: readonly Buffer[], length: number): Promise<number> {
    const before = await this.measure();
    const buffers = chunks.length > MOST_BUFFERS ? [Buffer.concat(chunks)] : (chunks as Buffer[]);
    expectWritten(await this.data.writev(buffers), length);
    const after = await this.measure();
    if (after === before + length) return before;
    const bytes = Buffer.concat(chunks);
    const window = Buffer.allocUnsafe(length + 4 * BLOCK_SIZE);
    for (let from = before; from + length <= after; from += window.length - length) {
      const { bytesRead } = await this.data.read(window, 0, window.length, from);
      const found = window.subarray(0, bytesRead).indexOf(bytes);
      if (found >= 0) return from + found;
    }
    throw new Error('a body file does not hold what was just written to it');
  }

  /** Ties a checksum to its body and place, so that bytes from another file or offset fail it. */
  private seed(start: number): number {
    return crc32(`${this.id}@${start}`);
  }

  private encode({ start, end, crc, position }: Segment): Buffer {
    const record = Buffer.allocUnsafe(RECORD_SIZE[this.layout]);
    record.writeUIntBE(start, 0, 6);
    record.writeUInt32BE(end - start, 6);
    record.writeUInt32BE(crc, 10);
    if (this.layout === 'packed') record.writeUIntBE(position, 14, 6);
    record.writeUInt16BE(checkOf(record), record.length - 2);
    return record;
  }

  private decode(record: Buffer): Segment | undefined {
    const start = record.readUIntBE(0, 6);
    const length = record.readUInt32BE(6);
    const fits = length > 0 && (start % BLOCK_SIZE) + length <= BLOCK_SIZE;
    if (!fits || record.readUInt16BE(record.length - 2) !== checkOf(record)) return undefined;
    const position = this.layout === 'packed' ? record.readUIntBE(14, 6) : start;
    return { start, end: start + length, crc: record.readUInt32BE(10), file: this, position };
  }
}

function checkOf(record: Buffer): number {
  return crc32(record.subarray(0, -2)) & 0xffff;
}

function expectWritten({ bytesWritten }: { bytesWritten: number }, wanted: number): void {
  if (bytesWritten !== wanted) throw new Error(`the disk took only ${bytesWritten} of ${wanted} bytes; it may be full`);
}

export function blockOf(offset: number): number {
  return Math.floor(offset / BLOCK_SIZE);
}
