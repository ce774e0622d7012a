import { type Directives, parseDeltaSeconds, parseDirectives, seconds } from '../../http/directives';
import { type EntityTag, parseEntityTag } from '../../http/entity-tag';
import { FIELD_NAME, type Fields, splitList } from '../../http/fields';
import { parseHttpDate } from '../../http/date';

/** The NgCache record that travels with a response. Durations are seconds; dates are milliseconds since the epoch. */
export interface ResponseCacheControl {
  okPublic: boolean;
  /** True for the whole response, or the lower-case names of the fields that are private. */
  isPrivate: boolean | string[];
  /** True for the whole response, or the lower-case names of the fields that may not be reused. */
  noCache: boolean | string[];
  noStore: boolean;
  noTransform: boolean;
  mustRevalidate: boolean;
  proxyRevalidate: boolean;
  mustUnderstand: boolean;
  immutable: boolean;
  maxAge?: number;
  sMaxAge?: number;
  staleWhileRevalidate?: number;
  staleIfError?: number;
  age?: number;
  /** Lower-case field names, sorted. */
  vary: string[] | '*';
  entityTag?: EntityTag;
  lastModified?: number;
  /** 0 for an invalid date, which means "already expired". */
  expires?: number;
  date?: number;
}

export function parseResponseControl(fields: Fields, now: number): ResponseCacheControl {
  const directives = parseDirectives(fields.get('cache-control'));
  const age = fields.get('age');
  const expires = fields.get('expires');
  return {
    okPublic: directives.has('public'),
    isPrivate: qualified(directives, 'private'),
    noCache: qualified(directives, 'no-cache'),
    noStore: directives.has('no-store'),
    noTransform: directives.has('no-transform'),
    mustRevalidate: directives.has('must-revalidate'),
    proxyRevalidate: directives.has('proxy-revalidate'),
    mustUnderstand: directives.has('must-understand'),
    immutable: directives.has('immutable'),
    maxAge: seconds(directives, 'max-age'),
    sMaxAge: seconds(directives, 's-maxage'),
    staleWhileRevalidate: seconds(directives, 'stale-while-revalidate'),
    staleIfError: seconds(directives, 'stale-if-error'),
    // RFC 9111 §5.1: the first member counts, and an invalid one is ignored.
    age: age === undefined ? undefined : parseDeltaSeconds(splitList(age)[0]),
    vary: parseVary(fields),
    entityTag: parseEntityTag(fields.get('etag')),
    lastModified: parseHttpDate(fields.get('last-modified'), now),
    expires: expires === undefined ? undefined : (parseHttpDate(expires, now) ?? 0),
    date: parseHttpDate(fields.get('date'), now),
  };
}

/** RFC 9111 §5.2.2.4, §5.2.2.7. An occurrence without a proper list of names covers the whole response. */
function qualified(directives: Directives, name: string): boolean | string[] {
  const lists = directives.get(name)?.map((argument) => splitList(argument?.toLowerCase() ?? ''));
  if (!lists) return false;
  return lists.every((names) => names.length > 0 && names.every((field) => FIELD_NAME.test(field)))
    ? lists.flat()
    : true;
}

/** A member that names no field cannot be matched, so it counts as `*`. */
function parseVary(fields: Fields): string[] | '*' {
  const names = fields.tokens('vary');
  if (names.length === 0) return names;
  return names.every((name) => name !== '*' && FIELD_NAME.test(name)) ? [...new Set(names)].sort() : '*';
}
