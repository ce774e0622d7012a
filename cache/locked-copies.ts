import { lockedKey } from './protocol-key';
import { newBodyId } from './store/bodies/body';
import { everyEntry } from './store/every-entry';
import type { Store } from './store/store';
import { Variant } from './variant';

/** Stores a complete variant under a further key. The two share a body file, but a row belongs to one entry. */
export function keepAs(store: Store, key: string, { record, bytes }: Variant): void {
  const isRow = record.body.place === 'row';
  const body = isRow ? { ...record.body, id: newBodyId() } : record.body;
  store.add(key, new Variant({ ...record, body }, isRow ? bytes : undefined));
}

/** For a purge that is applied as an invalidation, which leaves them. */
export async function removeLockedCopies(store: Store, url: string): Promise<void> {
  for await (const { key } of everyEntry(store, { prefix: lockedKey(url) })) store.invalidate(key);
}
