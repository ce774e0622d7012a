import { parseDirectives, seconds } from '../../http/directives';
import { type EntityTag, parseEntityTag, parseEntityTags } from '../../http/entity-tag';
import type { Fields } from '../../http/fields';
import { parseHttpDate } from '../../http/date';

/** The NgCache record that travels with a request. Durations are seconds; dates are milliseconds since the epoch. */
export interface RequestCacheControl {
  noCache: boolean;
  noStore: boolean;
  noTransform: boolean;
  onlyIfCached: boolean;
  maxAge?: number;
  /** Infinity accepts any staleness. */
  maxStale?: number;
  minFresh?: number;
  staleIfError?: number;
  ifMatch?: EntityTag[] | '*';
  ifNoneMatch?: EntityTag[] | '*';
  ifModifiedSince?: number;
  ifUnmodifiedSince?: number;
  /** A tag or a date. NaN stands for a malformed value, which matches nothing. */
  ifRange?: EntityTag | number;
}

export function parseRequestControl(fields: Fields, now: number): RequestCacheControl {
  const cacheControl = fields.get('cache-control');
  const directives = parseDirectives(cacheControl);
  const ifRange = fields.get('if-range');
  const anyStaleness = directives.has('max-stale') && directives.get('max-stale')?.[0] === undefined;
  return {
    // Pragma is deprecated (RFC 9111 §5.4), but it is all that some HTTP/1.0 clients send.
    noCache: cacheControl === undefined ? fields.tokens('pragma').includes('no-cache') : directives.has('no-cache'),
    noStore: directives.has('no-store'),
    noTransform: directives.has('no-transform'),
    onlyIfCached: directives.has('only-if-cached'),
    maxAge: seconds(directives, 'max-age'),
    maxStale: anyStaleness ? Infinity : seconds(directives, 'max-stale'),
    minFresh: seconds(directives, 'min-fresh'),
    staleIfError: seconds(directives, 'stale-if-error'),
    ifMatch: parseEntityTags(fields.get('if-match')),
    ifNoneMatch: parseEntityTags(fields.get('if-none-match')),
    ifModifiedSince: parseHttpDate(fields.get('if-modified-since'), now),
    ifUnmodifiedSince: parseHttpDate(fields.get('if-unmodified-since'), now),
    ifRange: ifRange === undefined ? undefined : (parseEntityTag(ifRange) ?? parseHttpDate(ifRange, now) ?? NaN),
  };
}
