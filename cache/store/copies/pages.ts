import { closeSync, existsSync, fstatSync, openSync, readSync } from 'node:fs';
import { PAGE_SIZE } from '../sqlite/database';

// https://www.sqlite.org/fileformat.html, section 4.1
const LOG_HEADER = 32;
const FRAME_HEADER = 24;
const LOG_MAGIC = 0x377f0682;

/**
 * A database file and its write-ahead log, read without SQLite. Closing them drops this process's locks on them, so it
 * must not have them open in SQLite.
 */
export class Pages {
  private readonly file: number;
  private readonly log: number | undefined;
  /** Where the log has the last committed version of each page. */
  private readonly logged = new Map<number, number>();

  constructor(path: string) {
    this.file = openSync(path, 'r');
    try {
      if (existsSync(`${path}-wal`)) this.indexLog((this.log = openSync(`${path}-wal`, 'r')));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  get hasLog(): boolean {
    return this.logged.size > 0;
  }

  /** The numbers of the pages in the log, or of those in the file. */
  numbers(inLog: boolean): Iterable<number> {
    const length = inLog ? 0 : Math.floor(fstatSync(this.file).size / PAGE_SIZE);
    return inLog ? this.logged.keys() : Uint32Array.from({ length }, (_, index) => index + 1);
  }

  /** Throws a RangeError if there is no such page. */
  read(number: number, withLog: boolean): Buffer {
    const page = Buffer.allocUnsafe(PAGE_SIZE);
    const logged = withLog ? this.logged.get(number) : undefined;
    const [file, position] = logged === undefined ? [this.file, (number - 1) * PAGE_SIZE] : [this.log!, logged];
    if (number < 1 || readSync(file, page, 0, PAGE_SIZE, position) < PAGE_SIZE) throw new RangeError('No such page');
    return page;
  }

  close(): void {
    closeSync(this.file);
    if (this.log !== undefined) closeSync(this.log);
  }

  /** Each frame's checksum continues that of the one before, so the log ends where one does not match. */
  private indexLog(log: number): void {
    const frame = Buffer.alloc(FRAME_HEADER + PAGE_SIZE);
    if (readSync(log, frame, 0, LOG_HEADER, 0) < LOG_HEADER || (frame.readUInt32BE(0) & ~1) !== LOG_MAGIC) return;
    const isLittleEndian = frame.readUInt32BE(0) === LOG_MAGIC;
    const words = new DataView(frame.buffer, frame.byteOffset);
    let [first, second] = [frame.readUInt32BE(24), frame.readUInt32BE(28)];
    const sum = (start: number, end: number): void => {
      for (let at = start; at < end; at += 8) {
        first = (first + words.getUint32(at, isLittleEndian) + second) >>> 0;
        second = (second + words.getUint32(at + 4, isLittleEndian) + first) >>> 0;
      }
    };
    const uncommitted = new Map<number, number>();
    for (let at = LOG_HEADER; readSync(log, frame, 0, frame.length, at) === frame.length; at += frame.length) {
      sum(0, 8);
      sum(FRAME_HEADER, frame.length);
      if (first !== frame.readUInt32BE(16) || second !== frame.readUInt32BE(20)) return;
      uncommitted.set(frame.readUInt32BE(0), at + FRAME_HEADER);
      if (frame.readUInt32BE(4) === 0) continue;
      for (const [number, position] of uncommitted) this.logged.set(number, position);
      uncommitted.clear();
    }
  }
}
