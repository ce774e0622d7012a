import type { Cache } from '../cache/cache';
import type { CacheRequest } from '../cache/contract';
import { Variant } from '../cache/variant';
import { hasHad, withdrawn } from '../policy/sharing/audience';

/** The origin has refused the content to these credentials, so they must not get it offline or in an outage either. */
export async function withdraw({ store, downloads }: Cache, request: CacheRequest): Promise<void> {
  const without = ({ record, bytes }: Variant): Variant =>
    new Variant({ ...record, ...withdrawn(record, request) }, bytes);
  const isTheirs = ({ audience, record }: Variant): boolean => record.status < 400 && hasHad(request, audience);
  // From the disk, because another worker may have added these credentials a moment ago.
  const stored = (await store.load(request.key))?.variants;
  if (stored?.some(isTheirs) || downloads.arriving(request.key)?.some(isTheirs))
    downloads.change(request.key, (variant) => (isTheirs(variant) ? without(variant) : variant));
}
