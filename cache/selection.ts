import { hasHad, mayHaveOffline } from '../policy/sharing/audience';
import { parseOrigin } from '../http/target';
import { isSetback, offlineMatch } from '../policy/caching/offline';
import { varyMismatch } from '../policy/caching/vary';
import type { CacheRequest } from './contract';
import type { Variant } from './variant';

/** RFC 9111 §4.1: the newest of the arriving or stored variants that matches the request, its own before another's. */
export function select(
  request: CacheRequest,
  arriving?: readonly Variant[],
  stored?: readonly Variant[],
): Variant | undefined {
  if (!arriving?.length && stored?.length === 1)
    return isFor(stored[0]!, request) && isUsable(stored[0]!) ? stored[0] : undefined;
  const matching = candidates(request, arriving, stored);
  if (matching.every((variant) => !variant.record.guarded)) return matching[0];
  return matching.find((variant) => hasHad(request, variant.audience)) ?? matching[0];
}

/** The closest to what the origin last said to this client, among the variants that it may have offline. */
export function selectOffline(
  request: CacheRequest,
  stored: readonly Variant[] = [],
  arriving: readonly Variant[] = [],
): Variant | undefined {
  const isPerUser = stored.some(({ record }) => record.guarded);
  const distanceOf = (variant: Variant): number =>
    (isSetback(variant.head.status) ? 4 : 0) +
    (isPerUser && !hasHad(request, variant.audience) ? 2 : 0) +
    (offlineMatch(request, variant.record.selector, variant.head) === 'exact' ? 0 : 1);
  return [...arriving, ...stored.filter(isUsable)]
    .filter((variant) => matchesOffline(variant, request) && mayHaveOffline(request, variant))
    .sort((a, b) => distanceOf(a) - distanceOf(b))[0];
}

export function matchesOffline(variant: Variant, request: CacheRequest): boolean {
  return offlineMatch(request, variant.record.selector, variant.head) !== undefined && isInReach(variant, request);
}

/** All the variants that match the request, whoever they are for, newest first. */
export function candidates(
  request: CacheRequest,
  arriving: readonly Variant[] = [],
  stored: readonly Variant[] = [],
): Variant[] {
  return [...arriving, ...stored.filter(isUsable)].filter((variant) => isFor(variant, request));
}

/** Whether the variant can answer the request online, whoever it was fetched for. */
export function isFor(variant: Variant, request: CacheRequest): boolean {
  if (variant.isUnconditional)
    return request.client.reach.refusal(request.target.origin, variant.address) === undefined;
  const { offlineOnly, selector } = variant.record;
  return !offlineOnly && varyMismatch(selector, request.head) === undefined && isInReach(variant, request);
}

/** A client gets nothing from the cache that it could not have fetched itself. */
function isInReach({ record, address }: Variant, { client: { reach }, target }: CacheRequest): boolean {
  const { source } = record.provenance;
  return (
    !(source && reach.refusal(parseOrigin(source.origin), source.address)) && !reach.refusal(target.origin, address)
  );
}

/** A partial body of unknown length, or one that awaits its digest, can only be had from its own download. */
function isUsable(variant: Variant): boolean {
  return (
    variant.bytes !== undefined ||
    variant.isComplete ||
    (!variant.record.body.unverified && variant.head.contentLength !== undefined)
  );
}
