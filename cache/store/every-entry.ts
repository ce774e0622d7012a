import type { Entry } from '../entry';
import type { Position, Query } from './catalog';
import type { Store } from './store';

const PAGE = 100;

/** The entries that match, with their small bodies, a page in memory at a time. */
export async function* everyEntry(store: Store, filter: Pick<Query, 'prefix' | 'host' | 'tag'>): AsyncGenerator<Entry> {
  let after: Position | undefined;
  do {
    const { listed, next } = await store.list({ ...filter, sort: 'url', limit: PAGE, after });
    for (const entry of await Promise.all(listed.map(({ entry: { key } }) => store.load(key)))) if (entry) yield entry;
    after = next;
  } while (after);
}
