import type { CacheRequest } from '../contract';
import type { Position } from '../store/catalog';
import type { Store } from '../store/store';
import { Variant, type VariantRecord } from '../variant';

const ENTRIES_PER_PAGE = 500;

/** The machine that fetched it may have had other rules. */
export function withTags(record: VariantRecord, { ruling }: CacheRequest): VariantRecord {
  const { tags } = ruling.treatmentOf(new Variant(record).head);
  return tags.length === 0 ? record : { ...record, tags: [...new Set([...(record.tags ?? []), ...tags])] };
}

/** The URLs that have the tag from an operator, which no other machine knows. */
export async function taggedByOperator(store: Store, tag: string): Promise<string[]> {
  const urls: string[] = [];
  let after: Position | undefined;
  do {
    const { listed, next } = await store.list({ tag, sort: 'url', limit: ENTRIES_PER_PAGE, after });
    for (const { entry } of listed) if (entry.properties.tags?.includes(tag)) urls.push(entry.key);
    after = next;
  } while (after);
  return urls;
}
