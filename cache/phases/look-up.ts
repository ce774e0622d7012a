import { reuse } from '../../policy/caching/reuse';
import { hasValidator } from '../../policy/caching/validation';
import { varyMismatch } from '../../policy/caching/vary';
import type { ForwardReason } from '../../policy/decision';
import type { CacheRequest, Clock } from '../contract';
import type { Downloads } from '../downloads/downloads';
import type { Entry } from '../entry';
import type { Indexes } from '../indexes';
import type { CacheLocks } from '../locks';
import { candidates, select } from '../selection';
import type { SharedTiers } from '../shared/tiers';
import type { Store } from '../store/store';
import type { Variant } from '../variant';
import type { At, Miss, Next, Step } from './next';
import { refusalToForward } from './refuse';

interface Parts {
  readonly store: Store;
  readonly downloads: Downloads;
  readonly locks: CacheLocks;
  readonly indexes: Indexes;
  readonly shared: SharedTiers;
  readonly clock: Clock;
}

/** Finds what is stored or arriving for the request, and says what to do with it. In memory, that takes no waiting. */
export function lookUp(parts: Parts, request: CacheRequest, at: At<'look-up'>): Step {
  const entry = request.reload === 'skip-memory' ? undefined : parts.store.peek(request.key);
  if (entry || !needsStore(parts, request)) return decide(parts, request, at, entry);
  return parts.store.load(request.key).then((loaded) => decide(parts, request, at, loaded));
}

function needsStore({ downloads, locks }: Parts, request: CacheRequest): boolean {
  const arriving = select(request, downloads.arriving(request.key));
  if (arriving) return arriving.record.guarded === true && !request.isAuthorised;
  return !locks.remembered(request.key)?.isAbsent || request.head.control.onlyIfCached;
}

function decide(parts: Parts, request: CacheRequest, at: At<'look-up'>, entry: Entry | undefined): Next {
  const arriving = parts.downloads.arriving(request.key)?.filter(isForOnline);
  const variant = select(request, arriving, entry?.variants);
  const known = variant ?? arriving?.[0] ?? entry?.variants.find(isForOnline);
  const next = variant ? withVariant(parts, request, at, variant, entry) : withoutVariant(request, at, known);
  const isLacking = !variant?.isComplete && !arriving?.length;
  return isLacking ? { phase: 'ask-shared', known, needsNewer: !variant, tries: at.tries, otherwise: next } : next;
}

/** `known` is another variant of the URL, which tells what it varies on. */
function withoutVariant(request: CacheRequest, at: At<'look-up'>, known: Variant | undefined): Next {
  const varyField = known && varyMismatch(known.record.selector, request.head);
  const reason = at.tries.unusable ?? (varyField ? 'vary-miss' : known ? 'partial' : 'uri-miss');
  return (
    refusalToForward(request, false, varyField ? `is stored only for another ${varyField}` : 'is not in the cache') ??
    toOrigin(at, { reason, varyField }, known)
  );
}

function withVariant(
  { clock, shared, downloads, indexes }: Parts,
  request: CacheRequest,
  at: At<'look-up'>,
  variant: Variant,
  entry: Entry | undefined,
): Next {
  const { tries } = at;
  const now = clock();
  const ttl = Math.ceil(variant.termsUnder(request.ruling).lifetime.seconds - variant.ageAt(now));
  const awaited = at.awaited && isSameResponse(at.awaited.variant, variant) ? at.awaited : undefined;
  const { serve, reason } = reuse(request, variant, now, awaited && (awaited.isValidated ? 'validated' : 'fetched'));
  if (reason === 'guarded' && request.method === 'GET' && !shared.distrusts(variant)) {
    const others = candidates(request, downloads.arriving(request.key), entry?.variants);
    return (
      refusalToForward(request, false, 'needs validating') ?? { phase: 'confirm', candidates: [variant, ...others] }
    );
  }
  if (!serve) return toValidate(request, at, variant, reason);
  const isInDoubt = shared.distrusts(variant) || (indexes.isMarking(request.key) && !awaited);
  if (isInDoubt || (reason === 'stale-while-revalidate' && !variant.isComplete && !awaited)) {
    return toValidate(request, at, variant, 'stale');
  }
  if (!awaited)
    return {
      phase: 'deliver',
      variant,
      decision: { result: reason === 'fresh' ? 'hit' : 'stale', reason, ttl },
      tries,
    };
  const result = awaited.variant.isComplete ? 'revalidated' : 'miss';
  return { phase: 'deliver', variant, decision: { result, reason: awaited.reason, collapsed: true, ttl }, tries };
}

function toValidate(request: CacheRequest, at: At<'look-up'>, stale: Variant, reason: ForwardReason): Next {
  const otherwise = refusalToForward(request, false, 'needs validating') ?? toOrigin(at, { reason, stale }, stale);
  return { phase: 'ask-shared', known: stale, needsNewer: reason === 'stale', tries: at.tries, otherwise };
}

function toOrigin({ tries, awaited }: At<'look-up'>, miss: Miss, known: Variant | undefined): Next {
  // Waiting again for a response that is stale on arrival and has no validator would only make a queue.
  const isHopeless = awaited && known && !miss.varyField && !(miss.stale && hasValidator(miss.stale.head));
  return { phase: 'wait', miss, known, tries: isHopeless ? { ...tries, waits: 0 } : tries };
}

function isForOnline({ record }: Variant): boolean {
  return !record.offlineOnly;
}

function isSameResponse({ record: a }: Variant, { record: b }: Variant): boolean {
  return a.lineage === b.lineage && a.receivedAt === b.receivedAt;
}
