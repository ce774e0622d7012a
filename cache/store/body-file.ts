import { constants } from 'node:fs';
import { type FileHandle, mkdir, open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import type { ByteRange } from '../../http/range-set';

/** No segment crosses a multiple of this, and a complete body below it lives in the database. */
export const BLOCK_SIZE = 256 * 1024;
export const SUMS_SUFFIX = '.sums';
const RECORD_SIZE = 16;

/** Bytes of a body that were written together and share a checksum. */
export interface Segment extends ByteRange {
  readonly crc: number;
}

interface Run extends ByteRange {
  readonly chunks: readonly Buffer[];
}

/**
 * A large body on disk: a sparse file with each byte at its own offset, and beside it an append-only list of the
 * segments it holds. A segment is listed after it is written, so whatever survives a crash is usable.
 */
export class BodyFile {
  private listedBytes = 0;

  private constructor(
    private readonly id: string,
    private readonly data: FileHandle,
    private readonly sums: FileHandle,
  ) {}

  static async open(directory: string, id: string, mode: 'create' | 'extend' | 'read'): Promise<BodyFile> {
    if (mode === 'create') await mkdir(directory, { recursive: true, mode: 0o700 });
    const flags = mode === 'read' ? constants.O_RDONLY : constants.O_RDWR | (mode === 'create' ? constants.O_CREAT : 0);
    const path = join(directory, id);
    const data = await open(path, flags, 0o600);
    try {
      return new BodyFile(id, data, await open(path + SUMS_SUFFIX, flags | constants.O_APPEND, 0o600));
    } catch (error) {
      await data.close();
      throw error;
    }
  }

  /** Readers that have the file open keep reading it. */
  static async remove(directory: string, id: string): Promise<void> {
    await Promise.all(['', SUMS_SUFFIX].map((suffix) => rm(join(directory, id + suffix), { force: true })));
  }

  /** The segments listed since the last call, by this process or another. */
  async newSegments(): Promise<Segment[]> {
    const unread = (await this.sums.stat()).size - this.listedBytes;
    if (unread < RECORD_SIZE) return [];
    const { buffer, bytesRead } = await this.sums.read(Buffer.allocUnsafe(unread), 0, unread, this.listedBytes);
    const segments: Segment[] = [];
    let position = 0;
    while (position + RECORD_SIZE <= bytesRead) {
      const segment = decode(buffer.subarray(position, position + RECORD_SIZE));
      if (segment) segments.push(segment);
      // A torn record shifts those after it.
      position += segment ? RECORD_SIZE : 1;
    }
    this.listedBytes += position;
    return segments;
  }

  async write(runs: readonly Run[]): Promise<Segment[]> {
    const segments: Segment[] = [];
    for (const { start, end, chunks } of runs) {
      expectWritten(await this.data.writev(chunks as Buffer[], start), end - start);
      segments.push({ start, end, crc: chunks.reduce((crc, chunk) => crc32(chunk, crc), this.seed(start)) });
    }
    expectWritten(await this.sums.write(Buffer.concat(segments.map(encode))), segments.length * RECORD_SIZE);
    return segments;
  }

  /** Fills `into` with the segment. False if the bytes on disk are not the ones that were written. */
  async read({ start, end, crc }: Segment, into: Buffer): Promise<boolean> {
    const { bytesRead } = await this.data.read(into, 0, end - start, start);
    return bytesRead === end - start && crc32(into, this.seed(start)) === crc;
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.data.close(), this.sums.close()]);
  }

  /** Ties a checksum to its body and place, so that bytes from another file or offset fail it. */
  private seed(start: number): number {
    return crc32(`${this.id}@${start}`);
  }
}

function expectWritten({ bytesWritten }: { bytesWritten: number }, wanted: number): void {
  if (bytesWritten !== wanted) throw new Error(`the disk took only ${bytesWritten} of ${wanted} bytes; it may be full`);
}

function encode({ start, end, crc }: Segment): Buffer {
  const record = Buffer.allocUnsafe(RECORD_SIZE);
  record.writeUIntBE(start, 0, 6);
  record.writeUInt32BE(end - start, 6);
  record.writeUInt32BE(crc, 10);
  record.writeUInt16BE(crc32(record.subarray(0, 14)) & 0xffff, 14);
  return record;
}

function decode(record: Buffer): Segment | undefined {
  const start = record.readUIntBE(0, 6);
  const length = record.readUInt32BE(6);
  const intact = record.readUInt16BE(14) === (crc32(record.subarray(0, 14)) & 0xffff);
  const fits = length > 0 && (start % BLOCK_SIZE) + length <= BLOCK_SIZE;
  return intact && fits ? { start, end: start + length, crc: record.readUInt32BE(10) } : undefined;
}
