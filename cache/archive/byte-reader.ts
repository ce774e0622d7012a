/** Reads lines and counted stretches from a stream of chunks. */
export class ByteReader {
  private readonly chunks: AsyncIterator<Buffer>;
  private pending: Buffer = Buffer.alloc(0);

  constructor(chunks: AsyncIterable<Buffer>) {
    this.chunks = chunks[Symbol.asyncIterator]();
  }

  /** The next line as Latin-1, without its end. Undefined at the end of the stream. */
  async line(limit: number): Promise<string | undefined> {
    let end: number;
    while ((end = this.pending.indexOf('\n')) < 0 && this.pending.length <= limit) {
      if (await this.fill()) continue;
      if (this.pending.length === 0) return undefined;
      throw new Error('it ends in the middle of a line');
    }
    if (end < 0 || end > limit) throw new Error('a line is longer than limits.headSize');
    const line = this.pending.toString('latin1', 0, end).replace(/\r$/, '');
    this.pending = this.pending.subarray(end + 1);
    return line;
  }

  /** Exactly `length` bytes, or with Infinity all that is left. */
  async *bytes(length: number): AsyncGenerator<Buffer> {
    for (let left = length; left > 0;) {
      if (this.pending.length === 0 && !(await this.fill())) {
        if (length === Infinity) return;
        throw new Error('it is cut short');
      }
      const piece = this.pending.subarray(0, Math.min(left, this.pending.length));
      this.pending = this.pending.subarray(piece.length);
      left -= piece.length;
      if (piece.length > 0) yield piece;
    }
  }

  private async fill(): Promise<boolean> {
    const next = await this.chunks.next();
    if (!next.done) this.pending = this.pending.length === 0 ? next.value : Buffer.concat([this.pending, next.value]);
    return !next.done;
  }
}
