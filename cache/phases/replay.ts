import { varyMismatch } from '../../policy/caching/vary';
import type { CacheRequest, Clock } from '../contract';
import type { Downloads } from '../downloads/downloads';
import type { Entry } from '../entry';
import { matchesOffline, selectOffline } from '../selection';
import type { Store } from '../store/store';
import type { At, Next, Step } from './next';

interface Parts {
  readonly store: Store;
  readonly downloads: Downloads;
  readonly clock: Clock;
}

/** Offline: answers with whatever is stored that this client may have, however old it is. */
export function replay(parts: Parts, request: CacheRequest, at: At<'replay'>): Step {
  const entry = request.reload === 'skip-memory' ? undefined : parts.store.peek(request.key);
  if (entry) return decide(parts, request, at, entry);
  return parts.store.load(request.key).then((loaded) => decide(parts, request, at, loaded));
}

function decide({ downloads, clock }: Parts, request: CacheRequest, at: At<'replay'>, entry: Entry | undefined): Next {
  const variant = selectOffline(request, entry?.variants, downloads.arriving(request.key));
  if (!variant) return { phase: 'refuse', reason: 'offline-miss', why: whyNot(request, entry), cause: at.cause };
  const ttl = Math.ceil(variant.termsUnder(request.ruling).lifetime.seconds - variant.ageAt(clock()));
  const decision = { result: ttl > 0 ? 'hit' : 'stale', reason: 'offline', ttl } as const;
  return { phase: 'deliver', variant, decision, tries: at.tries };
}

function whyNot(request: CacheRequest, entry: Entry | undefined): string {
  const variants = entry?.variants ?? [];
  if (variants.some((variant) => matchesOffline(variant, request))) return 'was stored for other credentials';
  const other = variants.find((variant) => !variant.method);
  const field = other && varyMismatch(other.record.selector, request.head);
  return field ? `is stored only for another ${field}` : 'is not in the cache';
}
