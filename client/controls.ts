import { type EntityTag, formatEntityTag, parseEntityTag } from '../http/entity-tag';
import { formatHttpDate } from '../http/date';
import type { ReloadMode } from '../policy/caching/request';
import type { RequestCacheControl } from '../policy/caching/request-control';
import { firstUnknownKey } from '../config/validate';
import type { FetchInit, Precondition } from './types';

type Control = Partial<RequestCacheControl>;

/** The standard's cache modes, in our terms. */
const CACHE_MODES: Record<NonNullable<FetchInit['cache']>, { control?: Control; reload?: ReloadMode }> = {
  default: {},
  'no-store': { control: { noStore: true } },
  reload: { reload: 'full' },
  'no-cache': { reload: 'validate' },
  'force-cache': { control: { maxStale: Infinity } },
  'only-if-cached': { control: { maxStale: Infinity, onlyIfCached: true } },
};

/** What a reload mode asks of caches further up. */
const RELOADS: Record<ReloadMode, Control> = {
  any: {},
  'skip-memory': {},
  validate: { maxAge: 0 },
  'end-to-end': { noCache: true },
  complete: {},
  full: { noCache: true },
};

const FLAGS = {
  noCache: 'no-cache',
  noStore: 'no-store',
  noTransform: 'no-transform',
  onlyIfCached: 'only-if-cached',
} as const;
const SECONDS = {
  maxAge: 'max-age',
  maxStale: 'max-stale',
  minFresh: 'min-fresh',
  staleIfError: 'stale-if-error',
} as const;
const CONDITIONS = {
  ifMatch: 'if-match',
  ifNoneMatch: 'if-none-match',
  ifModifiedSince: 'if-modified-since',
  ifUnmodifiedSince: 'if-unmodified-since',
  ifRange: 'if-range',
} as const;
const KEYS = Object.keys({ ...FLAGS, ...SECONDS, ...CONDITIONS });

/** Writes the options that concern caching into the fields, which is how they travel, and returns the reload mode. */
export function stateControls(headers: Headers, init: FetchInit, cache: FetchInit['cache'] = 'default'): ReloadMode {
  const reload = init.reload ?? CACHE_MODES[cache].reload ?? 'any';
  if (!Object.hasOwn(RELOADS, reload))
    throw new TypeError(`reload: expected one of ${Object.keys(RELOADS).join(', ')}`);
  const { cacheControl = {} } = init;
  if (typeof cacheControl !== 'object')
    throw new TypeError('cacheControl: expected an object, such as { noCache: true }');
  const unknown = firstUnknownKey(cacheControl, KEYS);
  if (unknown) throw new TypeError(`cacheControl.${unknown}`);
  const control: Control = {
    ...CACHE_MODES[cache].control,
    ...RELOADS[reload],
    ...cacheControl,
    ...controlFor(init.precondition),
  };
  for (const [key, name] of Object.entries(FLAGS))
    if (control[key as keyof typeof FLAGS]) headers.append('cache-control', name);
  for (const [key, name] of Object.entries(SECONDS)) {
    const seconds = control[key as keyof typeof SECONDS];
    if (seconds === undefined) continue;
    if (!(seconds >= 0)) throw new RangeError(`cacheControl.${key}: expected a number of seconds, not ${seconds}`);
    headers.append('cache-control', `${name}=${Math.floor(Math.min(seconds, 2 ** 31))}`);
  }
  for (const [key, name] of Object.entries(CONDITIONS)) {
    const value = control[key as keyof typeof CONDITIONS];
    if (value === undefined) continue;
    headers.set(
      name,
      value === '*'
        ? value
        : typeof value === 'number'
          ? formatHttpDate(value)
          : [value].flat().map(formatEntityTag).join(', '),
    );
  }
  return reload;
}

function controlFor(precondition: Precondition = 'none'): Control {
  if (precondition === 'none') return {};
  if (precondition === 'match-any') return { ifMatch: '*' };
  if (precondition === 'not-any') return { ifNoneMatch: '*' };
  // A version that is missing must not quietly turn into an unconditional write.
  const { match, not } = precondition as { match?: string | EntityTag; not?: string | EntityTag };
  const version = match ?? not;
  const tag = typeof version === 'string' ? (parseEntityTag(version) ?? parseEntityTag(`"${version}"`)) : version;
  if (typeof tag !== 'object' || !tag)
    throw new TypeError(
      'precondition: expected "none", "match-any", "not-any", { match: version } or { not: version }',
    );
  return match ? { ifMatch: [tag] } : { ifNoneMatch: [tag] };
}
