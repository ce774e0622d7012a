import { hasHad, mayHaveOffline } from '../policy/sharing/audience';
import { parseOrigin } from '../http/target';
import { varyMismatch } from '../policy/caching/vary';
import type { CacheRequest } from './contract';
import type { Variant } from './variant';

/** RFC 9111 §4.1: the newest of the arriving or stored variants that matches the request, its own before another's. */
export function select(
  request: CacheRequest,
  arriving?: readonly Variant[],
  stored?: readonly Variant[],
  isOffline: boolean = false,
): Variant | undefined {
  if (!arriving?.length && stored?.length === 1)
    return isFor(stored[0]!, request) && isUsable(stored[0]!) ? stored[0] : undefined;
  const matching = candidates(request, arriving, stored);
  const isOpen = (variant: Variant): boolean => !variant.record.guarded;
  if (matching.every(isOpen)) return matching[0];
  const own = matching.find((variant) => hasHad(request, variant.audience));
  return own ?? (isOffline ? matching.find((variant) => mayHaveOffline(request, variant)) : undefined) ?? matching[0];
}

/** All the variants that match the request, whoever they are for, newest first. */
export function candidates(
  request: CacheRequest,
  arriving: readonly Variant[] = [],
  stored: readonly Variant[] = [],
): Variant[] {
  return [...arriving, ...stored.filter(isUsable)].filter((variant) => isFor(variant, request));
}

/** A client gets nothing from the cache that it could not have fetched itself. */
export function isFor(variant: Variant, { head, client: { reach }, target }: CacheRequest): boolean {
  if (!variant.isUnconditional) {
    const {
      selector,
      provenance: { source },
    } = variant.record;
    if (varyMismatch(selector, head) !== undefined) return false;
    if (source && reach.refusal(parseOrigin(source.origin), source.address)) return false;
  }
  return reach.refusal(target.origin, variant.address) === undefined;
}

/** A partial body of unknown length, or one that awaits its digest, can only be had from its own download. */
function isUsable(variant: Variant): boolean {
  return (
    variant.bytes !== undefined ||
    variant.isComplete ||
    (!variant.record.body.unverified && variant.head.contentLength !== undefined)
  );
}
