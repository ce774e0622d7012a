import { FIELD_VALUE, Fields, trimSpace } from './fields';
import { ParseFailure } from './parse-failure';

/** Fields that take one value, each with a bit of its own. */
const SINGLE = new Map(
  [
    'content-disposition',
    'content-location',
    'content-range',
    'content-type',
    'date',
    'etag',
    'expires',
    'last-modified',
    'location',
    'retry-after',
  ].map((name, index) => [name, 1 << index]),
);
/** Two of these that differ are the mark of response splitting, and browsers refuse them. */
const NEVER_TWO = { location: 'Location', 'content-disposition': 'Content-Disposition' };
const LENGTH = /^\d{1,15}$/;

export interface Repaired {
  readonly fields: Fields;
  /** The value of the one Content-Length that is left, if any. */
  readonly length: number | undefined;
  /** Why the end of the body cannot be trusted, if it cannot. */
  readonly doubt: string | undefined;
}

/** Makes the fields of a response clean, in any version of HTTP. `hasBody` is false for HEAD, 1xx, 204 and 304. */
export function repairResponse(status: number, received: Fields, hasBody: boolean): Repaired | ParseFailure {
  const fields = withoutRepeats(cleanValues(received));
  if (fields instanceof ParseFailure) return fields;
  const text = fields.get('content-length');
  if (text === undefined) return { fields, length: undefined, doubt: undefined };
  // RFC 9110 §8.6
  if (status === 204 || status < 200) return withLength(fields, undefined, /^0+$/.test(text) ? undefined : NO_BODY);
  if (LENGTH.test(text)) return { fields, length: Number(text), doubt: undefined };

  const values = new Set(text.split(',').map((value) => trimSpace(value).replace(/^0+(?=\d)/, '')));
  if (values.size > 1) {
    return hasBody ? new ParseFailure('its Content-Length values differ') : withLength(fields, undefined, undefined);
  }
  const [value = ''] = values;
  // The same length twice leaves every reader with the same body.
  if (LENGTH.test(value)) return withLength(fields, Number(value), undefined);
  const length = /^\+\d{1,15}$/.test(value) ? Number(value) : undefined;
  return withLength(fields, length, hasBody ? 'its Content-Length is not a plain number' : undefined);
}

export const NO_BODY = 'it announces a body that its status forbids';

/** RFC 9110 §6.5.1: what is left of a trailer section may be passed on. */
export function repairTrailers(received: Fields): Fields {
  return cleanValues(received).endToEnd().without('content-length', 'host', 'trailer');
}

/** RFC 9110 §5.5: control bytes become spaces. */
export function cleanValue(value: string): string {
  return FIELD_VALUE.test(value) ? value : trimSpace(value.replace(/[^\t\x20-\x7e\x80-\xff]/g, ' '));
}

export function cleanValues(fields: Fields): Fields {
  const { lines, names } = fields;
  for (let index = 1; index < lines.length; index += 2) {
    if (!FIELD_VALUE.test(lines[index]!)) return new Fields(lines.map(cleanValue), names);
  }
  return fields;
}

function withLength(fields: Fields, length: number | undefined, doubt: string | undefined): Repaired {
  const rest = fields.without('content-length');
  return { fields: length === undefined ? rest : rest.plus('Content-Length', String(length)), length, doubt };
}

function withoutRepeats(fields: Fields): Fields | ParseFailure {
  let seen = 0;
  let repeated = 0;
  for (const name of fields.names) {
    const bit = SINGLE.get(name) ?? 0;
    repeated |= seen & bit;
    seen |= bit;
  }
  if (repeated === 0) return fields;
  const known = new Set<string>();
  const isNew = (line: string): boolean => known.size < known.add(line).size;
  const kept = fields
    .pairs()
    .filter(([, value], index) => !SINGLE.has(fields.names[index]!) || isNew(`${fields.names[index]}:${value}`));
  const single = new Fields(kept.flat());
  for (const [name, spelling] of Object.entries(NEVER_TWO)) {
    if (single.all(name).length > 1) return new ParseFailure(`its ${spelling} fields differ`);
  }
  return single;
}
