/** Bytes from `start` up to but not including `end`. */
export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

/** Which bytes of a body are present. */
export class RangeSet {
  private sorted: ByteRange[] = [];

  get ranges(): readonly ByteRange[] {
    return this.sorted;
  }

  get size(): number {
    return this.sorted.reduce((sum, range) => sum + range.end - range.start, 0);
  }

  add(start: number, end: number): void {
    if (start >= end) return;
    const first = this.firstEndingAfter(start - 1);
    let after = first;
    while (after < this.sorted.length && this.sorted[after]!.start <= end) after++;
    const merged =
      after === first
        ? { start, end }
        : { start: Math.min(start, this.sorted[first]!.start), end: Math.max(end, this.sorted[after - 1]!.end) };
    this.sorted.splice(first, after - first, merged);
  }

  remove(start: number, end: number): void {
    this.sorted = this.sorted
      .flatMap((range) => [
        { start: range.start, end: Math.min(range.end, start) },
        { start: Math.max(range.start, end), end: range.end },
      ])
      .filter((range) => range.start < range.end);
  }

  /** The first missing offset at or after `offset`. */
  nextMissing(offset: number): number {
    const range = this.sorted[this.firstEndingAfter(offset)];
    return range && range.start <= offset ? range.end : offset;
  }

  /** The first present offset at or after `offset`, or Infinity. */
  nextPresent(offset: number): number {
    return Math.max(offset, this.sorted[this.firstEndingAfter(offset)]?.start ?? Infinity);
  }

  private firstEndingAfter(offset: number): number {
    let low = 0;
    let high = this.sorted.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.sorted[middle]!.end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
