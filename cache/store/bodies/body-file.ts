import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../../../http/problem';
import { RangeSet } from '../../../http/range-set';
import { blockOf, type Mode, type Run, type Segment, SegmentFile, SUMS_SUFFIX } from './segment-file';

const PACKED_SUFFIX = '.packed';
const SUFFIXES = ['', SUMS_SUFFIX, PACKED_SUFFIX, PACKED_SUFFIX + SUMS_SUFFIX];
const MAY_NOT_WRITE = new Set(['EACCES', 'EPERM', 'EROFS']);

/**
 * A large or partial body on disk. Bytes that continue its file go there, each at its own offset. Those that would
 * leave a hole are packed into a second file, so that neither is ever sparse.
 */
export class BodyFile {
  /** What the lists name, as last seen. */
  readonly listed = new RangeSet();
  private readonly segmentsByBlock = new Map<number, Segment[]>();
  private packed: SegmentFile | undefined;

  private constructor(
    private readonly path: string,
    private readonly id: string,
    private readonly mode: Mode,
    private readonly inPlace: SegmentFile,
  ) {}

  /** A body that may not be extended is opened for reading. Knowing its `length` can save looking for packed bytes. */
  static async open(directory: string, id: string, mode: Mode, length: number = Infinity): Promise<BodyFile> {
    if (mode === 'create') await mkdir(directory, { recursive: true, mode: 0o700 });
    const path = join(directory, id);
    let file: BodyFile | undefined;
    try {
      file = new BodyFile(path, id, mode, await SegmentFile.open(path, id, 'in-place', mode));
      if (mode !== 'create') await file.refresh(length);
      return file;
    } catch (error) {
      await file?.close();
      if (mode !== 'extend' || !MAY_NOT_WRITE.has(codeOf(error) ?? '')) throw error;
      return BodyFile.open(directory, id, 'read', length);
    }
  }

  /** Readers that have the file open keep reading it. */
  static async remove(directory: string, id: string): Promise<void> {
    await Promise.all(SUFFIXES.map((suffix) => rm(join(directory, id + suffix), { force: true })));
  }

  /** The id of the body that a file of this name would be part of. */
  static idOf(name: string): string {
    return name.slice(0, name.length - SUFFIXES.findLast((suffix) => name.endsWith(suffix))!.length);
  }

  get isWritable(): boolean {
    return this.mode !== 'read';
  }

  /** Only version 0.1.0 leaves holes. */
  get isSparse(): boolean {
    return this.inPlace.isSparse;
  }

  /** What the files take, as last seen. It is more than they list where two processes wrote the same bytes at once. */
  get size(): number {
    return Math.max(this.listed.size, (this.isSparse ? 0 : this.inPlace.size) + (this.packed?.size ?? 0));
  }

  segmentAt(offset: number): Segment | undefined {
    return this.segmentsByBlock.get(blockOf(offset))?.findLast(({ start, end }) => start <= offset && offset < end);
  }

  async write(runs: readonly Run[]): Promise<void> {
    const segments: Segment[] = [];
    let isFresh = false;
    for (const run of runs.toSorted((a, b) => a.start - b.start)) {
      // Another process may have written these bytes, or those before them. Packed twice, they would take twice the room.
      if (!isFresh && (this.packed || run.start > this.inPlace.size)) {
        await this.refresh();
        isFresh = true;
      }
      for (const part of this.unlistedParts(run)) {
        const file = part.start <= this.inPlace.size ? this.inPlace : (this.packed ??= await this.openPacked('create'));
        segments.push(await file.write(part));
      }
    }
    for (const file of new Set(segments.map((segment) => segment.file)))
      await file.list(segments.filter((segment) => segment.file === file));
    this.index(segments);
  }

  async close(): Promise<void> {
    await Promise.all([this.inPlace.close(), this.packed?.close()]);
  }

  /** Learns what the lists have gained. */
  async refresh(length: number = Infinity): Promise<void> {
    this.index(await this.inPlace.newSegments());
    if (this.listed.nextMissing(0) >= length) return;
    this.packed ??= await this.openPacked(this.isWritable ? 'extend' : 'read').catch((error) => {
      if (codeOf(error) === 'ENOENT') return undefined;
      throw error;
    });
    if (this.packed) this.index(await this.packed.newSegments());
  }

  private unlistedParts(run: Run): Run[] {
    if (this.listed.nextPresent(run.start) >= run.end) return [run];
    const bytes = Buffer.concat(run.chunks);
    const parts: Run[] = [];
    for (let start = this.listed.nextMissing(run.start); start < run.end;) {
      const end = Math.min(run.end, this.listed.nextPresent(start));
      parts.push({ start, end, chunks: [bytes.subarray(start - run.start, end - run.start)] });
      start = this.listed.nextMissing(end);
    }
    return parts;
  }

  private openPacked(mode: Mode): Promise<SegmentFile> {
    return SegmentFile.open(this.path + PACKED_SUFFIX, this.id, 'packed', mode);
  }

  private index(segments: readonly Segment[]): void {
    for (const segment of segments) {
      const block = blockOf(segment.start);
      const siblings = this.segmentsByBlock.get(block);
      // This process's own segments come by again in the list.
      if (!siblings) this.segmentsByBlock.set(block, [segment]);
      else if (!siblings.some((other) => isSame(other, segment))) siblings.push(segment);
      this.listed.add(segment.start, segment.end);
    }
  }
}

function isSame(a: Segment, b: Segment): boolean {
  return a.file === b.file && a.position === b.position && a.start === b.start && a.end === b.end;
}
