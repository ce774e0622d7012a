import { randomBytes } from 'node:crypto';
import type { Backlog } from '../../../copier/contract';
import { RangeSet } from '../../../http/range-set';
import { BodyFile } from './body-file';
import { BLOCK_SIZE, blockOf, type Segment } from './segment-file';
import type { Reservation } from './space';
import type { WriteBehind } from './write-behind';

export const BODY_ID = /^[0-9a-z]{9}-[0-9a-f]{12}-[0-9a-z]+$/;
const processMark = randomBytes(6).toString('hex');
let bodiesMade = 0;

/** Unique across processes, and rising with time so that the database appends to its index. */
export function newBodyId(): string {
  return `${Date.now().toString(36).padStart(9, '0')}-${processMark}-${(bodiesMade++).toString(36).padStart(5, '0')}`;
}

export interface BodyListener {
  /** More has reached the disk. */
  written(): void;
  /** How many more bytes are on their way: undefined if that is unknown, Infinity if the body will not be kept. */
  readonly bytesToCome: number | undefined;
  /** Whether anyone is held up while the body waits for room. */
  readonly isAwaited: boolean;
  /** The size limit leaves no room for more. */
  outOfRoom(): void;
  /** The body was frozen while it waited for room, so nothing waits for the disk any more. */
  stoppedWaiting(): void;
  writeFailed(error: Error): void;
  damaged(): void;
}

interface PendingRun {
  readonly start: number;
  end: number;
  readonly chunks: Buffer[];
  /** Takes no more chunks, and is due to be written. */
  sealed: boolean;
}

/**
 * A body as a set of byte ranges, possibly incomplete and still growing. Bytes can be read as soon as they are
 * given. They go to a file a block at a time, so a small body never gets one.
 */
export class Body implements Backlog {
  readonly held = new RangeSet();
  listener: BodyListener | undefined;
  private file: BodyFile | undefined;
  private reservation: Reservation | undefined;
  private runs: PendingRun[] = [];
  private writing: Promise<void> | undefined;
  private unwritten = 0;
  private frozen = false;
  private lastRead: { segment: Segment; bytes: Promise<Buffer | undefined> } | undefined;

  constructor(
    readonly id: string,
    private readonly directory: string,
    /** Has a file of this size counted against the size limit. */
    private readonly reserve: (bytes: number) => Reservation,
    private readonly writeBehind: WriteBehind,
  ) {}

  /** Opens the file that the record describes. It takes more bytes only if it is partial and `mayExtend`. */
  async open({ size, complete }: { size: number; complete: boolean }, mayExtend: boolean): Promise<this> {
    this.reservation = this.reserve(size);
    try {
      const mode = mayExtend && !complete ? 'extend' : 'read';
      this.file = await BodyFile.open(this.directory, this.id, mode, complete ? size : undefined);
    } catch (error) {
      await this.close();
      throw error;
    }
    this.frozen = !this.file.isWritable;
    for (const { start, end } of this.file.listed.ranges) this.held.add(start, end);
    return this;
  }

  /** Whether it has a file or is about to get one. */
  get isOnDisk(): boolean {
    return this.reservation !== undefined;
  }

  get isFrozen(): boolean {
    return this.frozen;
  }

  /** The room that its file has been given. */
  get reserved(): number {
    return this.reservation?.bytes ?? 0;
  }

  get isBacklogged(): boolean {
    return !this.frozen && this.unwritten > this.writeBehind.allowance;
  }

  /** Keeps the bytes that it does not have yet, unless it is frozen. */
  write(bytes: Buffer, offset: number): void {
    const end = offset + bytes.length;
    for (let start = this.nextMissing(offset); start < end && !this.frozen; start = this.nextMissing(start)) {
      const blockEnd = (blockOf(start) + 1) * BLOCK_SIZE;
      const stop = Math.min(end, blockEnd, this.held.nextPresent(start));
      let run = this.runs.find((candidate) => candidate.end === start && !candidate.sealed);
      if (!run) this.runs.push((run = { start, end: start, chunks: [], sealed: false }));
      run.chunks.push(stop - start === bytes.length ? bytes : bytes.subarray(start - offset, stop - offset));
      run.end = stop;
      this.held.add(start, stop);
      if (stop === blockEnd) this.seal(run);
    }
  }

  /** Takes no more bytes. Those it has stay readable. */
  freeze(): void {
    this.frozen = true;
    this.reservation?.cancel();
  }

  /** Lets go of the bytes of a frozen body, which nobody will read any more. */
  clear(): void {
    this.held.remove(0, Infinity);
    this.runs = [];
    this.lastRead = undefined;
  }

  /** Writes everything out, whole blocks or not. */
  async flush(): Promise<void> {
    for (const run of this.runs) if (!run.sealed) this.seal(run);
    await this.writing;
  }

  /** What its files take beyond the bytes that it holds. Call it after `flush`. */
  async surplus(): Promise<number> {
    await this.file?.refresh().catch(() => {});
    return Math.max(0, (this.file?.size ?? 0) - this.held.size);
  }

  nextMissing(offset: number): number {
    return this.held.nextMissing(offset);
  }

  read(offset: number): Buffer | Promise<Buffer | undefined> {
    const run = this.runs.find(({ start, end }) => start <= offset && offset < end);
    if (run) {
      let start = run.end;
      const chunk = run.chunks.findLast((candidate) => (start -= candidate.length) <= offset)!;
      return chunk.subarray(offset - start);
    }
    const segment = this.file?.segmentAt(offset);
    if (!segment) return Promise.resolve(undefined);
    if (this.lastRead?.segment !== segment) {
      this.lastRead = {
        segment,
        bytes: this.readSegment(segment, Buffer.allocUnsafeSlow(segment.end - segment.start)),
      };
    }
    return this.lastRead.bytes.then((bytes) => bytes?.subarray(offset - segment.start));
  }

  /** The whole of a body that never reached the disk, in memory of its own rather than a slice of a pool. */
  takeSmall(length: number): Buffer {
    const bytes = Buffer.allocUnsafeSlow(length);
    for (const run of this.runs) {
      let offset = run.start;
      for (const chunk of run.chunks) offset += chunk.copy(bytes, offset);
    }
    return bytes;
  }

  /** The whole of a body that is on disk, or undefined if any of it is missing or damaged. */
  async readAll(length: number): Promise<Buffer | undefined> {
    const bytes = Buffer.allocUnsafeSlow(length);
    for (let offset = 0; offset < length;) {
      const segment = this.file?.segmentAt(offset);
      if (!segment || segment.end > length) return undefined;
      if (!(await this.readSegment(segment, bytes.subarray(segment.start, segment.end)))) return undefined;
      offset = segment.end;
    }
    return bytes;
  }

  /** Its file counts against the size limit until `settle` has listed or deleted it. */
  async close(settle?: () => Promise<void>): Promise<void> {
    this.freeze();
    try {
      await this.writing;
      await this.file?.close();
      await settle?.();
    } finally {
      await this.reservation?.release();
    }
  }

  private async readSegment(segment: Segment, into: Buffer): Promise<Buffer | undefined> {
    if (await segment.file.read(segment, into).catch(() => false)) return into;
    // Whatever is fetched to make up for it goes straight to the readers, not to a disk that loses data.
    this.freeze();
    this.held.remove(segment.start, segment.end);
    this.listener?.damaged();
    return undefined;
  }

  private seal(run: PendingRun): void {
    run.sealed = true;
    this.unwritten += run.end - run.start;
    if (!this.frozen) this.writing ??= this.writeSealed();
  }

  private async writeSealed(): Promise<void> {
    this.writeBehind.writers++;
    try {
      for (let due; !this.frozen && (due = this.runs.filter((run) => run.sealed)).length > 0;) {
        const written = due;
        if (!(await this.makeRoom())) break;
        this.file ??= await BodyFile.open(this.directory, this.id, 'create');
        await this.file.write(written);
        this.runs = this.runs.filter((run) => !written.includes(run));
        for (const { start, end } of written) this.unwritten -= end - start;
        this.listener?.written();
      }
    } catch (error) {
      this.frozen = true;
      this.listener?.writeFailed(error as Error);
    } finally {
      this.writeBehind.writers--;
    }
    this.writing = undefined;
  }

  /** For the runs that are sealed. */
  private async makeRoom(): Promise<boolean> {
    const toCome = this.listener?.bytesToCome;
    const isGranted = await (this.reservation ??= this.reserve(0)).grow({
      bytes: (this.file?.size ?? 0) + this.unwritten,
      expected: toCome === undefined ? undefined : this.held.size + toCome,
      isUrgent: () => this.listener?.isAwaited ?? true,
    });
    if (isGranted) return true;
    const wasFrozen = this.frozen;
    this.frozen = true;
    if (wasFrozen) this.listener?.stoppedWaiting();
    else this.listener?.outOfRoom();
    return false;
  }
}
