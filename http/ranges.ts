import { splitList } from './fields';
import type { ByteRange } from './range-set';

/** One member of a Range field: inclusive positions, or the last `suffix` bytes. */
export type RangeSpec = { first: number; last: number } | { suffix: number };

export interface ContentRange extends ByteRange {
  /** The length of the whole representation. */
  readonly length: number;
}

/** RFC 9110 §14.1.2. Undefined for another unit or a malformed value; such a field is ignored (§14.2). */
export function parseRange(text: string | undefined): RangeSpec[] | undefined {
  if (text === undefined || !/^bytes=/i.test(text)) return undefined;
  const specs: RangeSpec[] = [];
  for (const member of splitList(text.slice('bytes='.length))) {
    const [, first, last] = /^(\d*)-(\d*)$/.exec(member) ?? [];
    if (!first && !last) return undefined;
    if (first && last && Number(last) < Number(first)) return undefined;
    specs.push(first ? { first: Number(first), last: last ? Number(last) : Infinity } : { suffix: Number(last) });
  }
  return specs.length > 0 ? specs : undefined;
}

/** The satisfiable ranges, in the order asked for unless they overlap: then merged, so that none is sent twice. */
export function resolveRanges(specs: readonly RangeSpec[], length: number): ByteRange[] {
  const ranges = specs
    .map((spec) =>
      'suffix' in spec
        ? { start: Math.max(0, length - spec.suffix), end: length }
        : { start: spec.first, end: Math.min(spec.last + 1, length) },
    )
    .filter((range) => range.start < range.end);
  const merged: { start: number; end: number }[] = [];
  for (const range of ranges.toSorted((a, b) => a.start - b.start)) {
    const previous = merged.at(-1);
    if (previous && range.start < previous.end) previous.end = Math.max(previous.end, range.end);
    else merged.push({ ...range });
  }
  return merged.length < ranges.length ? merged : ranges;
}

export function formatRange(range: ByteRange): string {
  return `bytes=${range.start}-${range.end === Infinity ? '' : range.end - 1}`;
}

/** RFC 9110 §14.4. Undefined unless it is a valid range of a known whole. */
export function parseContentRange(text: string | undefined): ContentRange | undefined {
  const match = text === undefined ? null : /^bytes (\d{1,15})-(\d{1,15})\/(\d{1,15})$/i.exec(text);
  if (!match) return undefined;
  const range = { start: Number(match[1]), end: Number(match[2]) + 1, length: Number(match[3]) };
  return range.start < range.end && range.end <= range.length ? range : undefined;
}

export function formatContentRange(range: ByteRange, length: number): string {
  return `bytes ${range.start}-${range.end - 1}/${length}`;
}
