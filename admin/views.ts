import { type Entry, tagsOf } from '../cache/entry';
import type { Variant } from '../cache/variant';
import { isSecret } from '../policy/sharing/credentials';
import type { Fields } from '../http/fields';
import type { ByteRange } from '../http/range-set';
import type { Ruling } from '../policy/rules/ruling';
import type { EntrySummary, EntryView, VariantView } from './shapes';

const HIDDEN = '[hidden]';

function shownFields(fields: Fields): [string, string][] {
  return fields.pairs().map(([name, value]) => [name, isSecret(name.toLowerCase()) ? HIDDEN : value]);
}

function freshnessOf(variant: Variant, ruling: Ruling, now: number): VariantView['freshness'] {
  const { lifetime, validateAlways } = variant.termsUnder(ruling);
  const age = variant.ageAt(now);
  return {
    fresh: lifetime.seconds > age && !validateAlways,
    age: Math.floor(age),
    lifetime: Math.floor(lifetime.seconds),
    ttl: Math.floor(lifetime.seconds) - Math.floor(age),
    source: lifetime.source,
  };
}

export function summaryOf(entry: Entry, hits: number, ruling: Ruling, now: number): EntrySummary {
  const [newest] = entry.variants;
  const freshness = newest && freshnessOf(newest, ruling, now);
  return {
    url: entry.key,
    status: newest?.head.status ?? null,
    contentType: newest?.head.mediaType || null,
    size: entry.variants.reduce((sum, { record }) => sum + record.body.size, 0),
    variants: entry.variants.length,
    complete: entry.variants.every(({ isComplete }) => isComplete),
    fresh: freshness?.fresh ?? false,
    ttl: freshness?.ttl ?? 0,
    storedAt: newest ? new Date(newest.record.receivedAt).toISOString() : null,
    hits,
    ...propertiesOf(entry),
  };
}

export function variantViewOf(variant: Variant, held: readonly ByteRange[], ruling: Ruling, now: number): VariantView {
  const { status, statusText, selector, receivedAt } = variant.record;
  return {
    status,
    statusText,
    fields: shownFields(variant.head.fields),
    vary: selector.map(([name, value]) => [name, value !== null && isSecret(name) ? HIDDEN : value]),
    storedAt: new Date(receivedAt).toISOString(),
    withCredentials: variant.audience.credentials !== undefined,
    freshness: freshnessOf(variant, ruling, now),
    length: variant.head.contentLength ?? null,
    complete: variant.isComplete,
    ranges: held.filter(({ start, end }) => start < end).map(({ start, end }) => [start, end - 1]),
  };
}

export function propertiesOf(entry: Entry): Pick<EntryView, 'pinned' | 'tags' | 'note'> {
  return { pinned: entry.properties.pinned ?? false, tags: tagsOf(entry), note: entry.properties.note ?? null };
}
