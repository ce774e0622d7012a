import { formatEntityTag, weakMatch } from '../../http/entity-tag';
import type { Fields } from '../../http/fields';
import { formatRange } from '../../http/ranges';
import type { ByteRange } from '../../http/range-set';
import type { ResponseHead } from './response';

const PRECONDITIONS = ['if-match', 'if-none-match', 'if-modified-since', 'if-unmodified-since', 'if-range'];
/** RFC 9111 §3.2: these describe the stored bytes, which an update does not replace. */
const BOUND_TO_CONTENT = [
  'content-length',
  'content-range',
  'content-encoding',
  'content-md5',
  'content-digest',
  'etag',
];
/** The cache's own decisions depend on these, and a body is unreadable without its coding. */
const NEVER_WITHHELD = ['cache-control', 'vary', 'content-encoding'];
/** These describe the bytes of one message, so they hold for no other part of the body. */
export const OF_ONE_PART = ['content-range', 'content-md5', 'content-digest'];

export function hasValidator(response: ResponseHead): boolean {
  return response.fields.has('etag') || response.control.lastModified !== undefined;
}

/** RFC 9110 §8.8.2.2: a date is strong if the resource had been unchanged for a second when it was sent. */
export function hasStrongDate({ control }: ResponseHead): boolean {
  return (
    control.lastModified !== undefined && control.date !== undefined && control.date - control.lastModified >= 1000
  );
}

/** RFC 9110 §13.1.5: the value for If-Range, if the response has one that guarantees identical bytes. */
export function strongValidator(response: ResponseHead): string | undefined {
  const tag = response.control.entityTag;
  if (response.fields.has('etag')) return tag?.weak === false ? formatEntityTag(tag) : undefined;
  return hasStrongDate(response) ? response.fields.get('last-modified') : undefined;
}

/** RFC 9111 §4.3.1: the client's fields, asking about the stored response instead of the client's own copy. */
export function validatingFields(fields: Fields, stored: ResponseHead, byTagOnly: boolean): Fields | undefined {
  const tag = stored.fields.get('etag');
  const date = byTagOnly || stored.control.lastModified === undefined ? undefined : stored.fields.get('last-modified');
  if (tag === undefined && date === undefined) return undefined;
  let result = fields.without('if-none-match', 'if-modified-since');
  if (tag !== undefined) result = result.plus('If-None-Match', tag);
  return date === undefined ? result : result.plus('If-Modified-Since', date);
}

export function unconditionalFields(fields: Fields): Fields {
  return fields.without('range', ...PRECONDITIONS);
}

/** Without the conditions that name the client's own copy. */
export function withoutValidators(fields: Fields): Fields {
  const kept = fields.without('if-none-match', 'if-modified-since');
  return fields.has('if-range') ? kept.without('if-range', 'range') : kept;
}

/** The fields that ask for more bytes of exactly the version that `validator` names. */
export function continuingFields(fields: Fields, range: ByteRange, validator: string): Fields {
  return unconditionalFields(fields).plus('Range', formatRange(range)).plus('If-Range', validator);
}

/** RFC 9110 §8.8.1: a validator belongs to one URL. After redirects, that is the one at their end. */
export function isSameResource({ provenance: a }: ResponseHead, { provenance: b }: ResponseHead): boolean {
  if (a.redirect === undefined || b.redirect === undefined) return a.redirect === b.redirect;
  return a.source?.url !== undefined && a.source.url === b.source?.url && a.source.query === b.source.query;
}

/** RFC 9111 §3.4: is `part` a range of the same bytes as `known`? */
export function isPartOf(part: ResponseHead, known: ResponseHead, knownLength: number | undefined): boolean {
  const range = part.contentRange;
  const validator = strongValidator(known);
  if (!range || validator === undefined || range.length !== (knownLength ?? range.length)) return false;
  if (!isSameResource(part, known) || (part.provenance.doubt ?? known.provenance.doubt) !== undefined) return false;
  if (part.fields.get('content-encoding') !== known.fields.get('content-encoding')) return false;
  return validator === (part.fields.get('etag') ?? part.fields.get('last-modified'));
}

/** RFC 9111 §4.3.4, §4.3.5: does a 304 or an answer to HEAD name another version than the stored one? */
export function contradicts(update: ResponseHead, stored: ResponseHead): boolean {
  if (!isSameResource(update, stored)) return true;
  const length = update.status === 200 ? update.contentLength : undefined;
  if (length !== undefined && length !== (stored.contentLength ?? length)) return true;
  const { entityTag, lastModified } = update.control;
  // Compared weakly: servers that compress on the fly weaken the tag in a 200 but not in a 304.
  const storedTag = stored.control.entityTag;
  if (entityTag && storedTag) {
    // Apache and others add the coding to the tag of a 200 that they compress, and leave it out of a 304.
    const suffix = update.status === 304 ? stored.fields.tokens('content-encoding')[0] : undefined;
    return !weakMatch(entityTag, storedTag) && !(suffix && storedTag.value === `${entityTag.value}-${suffix}`);
  }
  if (update.fields.has('etag') && update.fields.get('etag') !== stored.fields.get('etag')) return true;
  return lastModified !== undefined && lastModified !== (stored.control.lastModified ?? lastModified);
}

/** RFC 9111 §3.2. The stored Age goes in any case: the update's own starts the count again. */
export function updatedFields(stored: Fields, update: Fields): Fields {
  const fields = stored.without('age').overlaidWith(update.without(...BOUND_TO_CONTENT));
  // The stored bytes were chosen by all that their own Vary named, whatever a 304 leaves out.
  const lost = stored.tokens('vary').filter((name) => !fields.tokens('vary').includes(name));
  return lost.length === 0 ? fields : fields.with('Vary', [...fields.tokens('vary'), ...lost].join(', '));
}

/** RFC 9111 §3.1: what may be kept of a response's fields. A 206 is kept as an incomplete 200 (§3.3). */
export function storableFields(response: ResponseHead): Fields {
  const { isPrivate, noCache } = response.control;
  const isNamedIn = (names: boolean | string[], name: string): boolean =>
    Array.isArray(names) && names.includes(name) && !NEVER_WITHHELD.includes(name);
  const fields = response.fields.filter(
    (name) =>
      name !== 'trailer' &&
      !isNamedIn(isPrivate, name) &&
      !isNamedIn(noCache, name) &&
      !(response.status === 206 && OF_ONE_PART.includes(name)),
  );
  return response.contentRange ? fields.with('Content-Length', String(response.contentRange.length)) : fields;
}
