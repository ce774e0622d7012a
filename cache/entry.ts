import { isIPv6 } from 'node:net';
import { type BodyRecord, Variant, type VariantRecord } from './variant';

/** What an operator can set on a URL. It outlasts new versions of the response. */
export interface Properties {
  pinned?: boolean;
  tags?: readonly string[];
  note?: string;
}

/** Everything stored for one URL. Immutable. */
export interface Entry {
  readonly key: string;
  /** Newest first. */
  readonly variants: readonly Variant[];
  readonly properties: Properties;
}

/** Part of the store format: see docs/store.md before changing it. */
export interface EntryRecord extends Properties {
  variants: VariantRecord[];
}

/** A change to an entry. It is applied to the copy in memory at once, and to the stored one inside a transaction. */
export type Edit = (entry: Entry) => Entry;

export type EntryFilter = { url: string } | { prefix: string } | { host: string } | { tag: string } | { all: true };

export function emptyEntry(key: string): Entry {
  return { key, variants: [], properties: {} };
}

export function entryFrom(key: string, { variants, ...properties }: EntryRecord): Entry {
  return { key, variants: variants.map((record) => new Variant(record)), properties };
}

export function recordOf(entry: Entry): EntryRecord {
  return { variants: entry.variants.map((variant) => variant.record), ...entry.properties };
}

/** A pin waits for the next version of a response that was invalidated. */
export function isWorthKeeping(entry: Entry): boolean {
  return entry.variants.length > 0 || entry.properties.pinned === true;
}

export function tagsOf(entry: Entry): string[] {
  return [...new Set([...(entry.properties.tags ?? []), ...entry.variants.flatMap(({ record }) => record.tags ?? [])])];
}

/** How the keys of a host, with or without a port, begin. In sorted order. */
export function hostPrefixes(host: string): string[] {
  const name = isIPv6(host) ? `[${host}]` : host;
  return [`http://${name}/`, `http://${name}:`, `https://${name}/`, `https://${name}:`];
}

/** Where the tags are not known, a filter by tag is taken to match. */
export function matchesFilter(filter: EntryFilter, key: string, entry?: Entry): boolean {
  if ('url' in filter) return key === filter.url;
  if ('prefix' in filter) return key.startsWith(filter.prefix);
  if ('host' in filter) return hostPrefixes(filter.host).some((prefix) => key.startsWith(prefix));
  return 'all' in filter || !entry || tagsOf(entry).includes(filter.tag);
}

export function adding(variant: Variant, limit: number, now: number): Edit {
  return (entry) => {
    const others = entry.variants.filter((other) => !variant.competesWith(other));
    if (entry.variants.some((other) => !others.includes(other) && other.outdates(variant, now))) return entry;
    // Records for offline use make room first, and of those the ones that are not the whole resource.
    const spare =
      others.length >= limit &&
      (others.findLast(({ method }) => method) ?? others.findLast(({ record }) => record.offlineOnly));
    return { ...entry, variants: [variant, ...others.filter((other) => other !== spare)].slice(0, limit) };
  };
}

export function changingAll(change: (variant: Variant) => Variant): Edit {
  return (entry) => ({ ...entry, variants: entry.variants.map(change) });
}

/** Changes the variant that has this body, if it is still there. It cannot bring back one that was removed. */
export function changing(bodyId: string, change: (variant: Variant) => Variant): Edit {
  return changingAll((variant) => (variant.record.body.id === bodyId ? change(variant) : variant));
}

/** Gives the stored variant newer fields, and leaves its body as the store has it. */
export function refreshing(variant: Variant): Edit {
  // Variants with identical content share a body.
  return changing(variant.record.body.id, (stored) =>
    stored.record.lineage === variant.record.lineage
      ? variant.withBody(stored.record.body, stored.head.contentLength, stored.bytes ?? variant.bytes)
      : stored,
  );
}

export function removing(bodyId: string, place?: BodyRecord['place']): Edit {
  const stays = ({ record: { body } }: Variant): boolean => body.id !== bodyId || body.place !== (place ?? body.place);
  return (entry) => ({ ...entry, variants: entry.variants.filter(stays) });
}

/** By its lineage, because a body takes the id of an identical one when it is stored. */
export function removingVariant({ record: { lineage } }: Variant): Edit {
  return (entry) => ({ ...entry, variants: entry.variants.filter(({ record }) => record.lineage !== lineage) });
}

export const invalidating: Edit = (entry) => ({ ...entry, variants: [] });

export const purging: Edit = (entry) => emptyEntry(entry.key);

export function expired({ record, bytes }: Variant): Variant {
  return new Variant({ ...record, expired: true }, bytes);
}

export const expiring: Edit = changingAll(expired);
