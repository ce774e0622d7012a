import { fingerprint, isCredential } from '../sharing/credentials';
import { splitList } from '../../http/fields';

/** The request fields that a response's Vary names, normalised; null for one that was absent. */
export type Selector = readonly (readonly [name: string, value: string | null])[];

interface VaryValues {
  varyValue(name: string): string | null;
}

/** Lists of case-insensitive tokens whose weights, not their order, state the preference. */
const WEIGHTED_LISTS = new Set(['accept-encoding', 'accept-language', 'accept-charset']);
/** Not lists: a space beside a comma is data in these. */
const OPAQUE = new Set(['user-agent', 'referer', 'origin']);

/** RFC 9111 §4.1: removes the differences that cannot change an origin's choice. */
export function normaliseForVary(name: string, value: string | undefined): string | null {
  if (value === undefined) return null;
  if (isCredential(name)) return fingerprint(value);
  if (OPAQUE.has(name)) return value;
  if (!WEIGHTED_LISTS.has(name)) return splitList(value).join(',');
  return splitList(value.toLowerCase().replace(/[ \t]/g, ''))
    .map((member) => member.replace(/;q=1(?:\.0*)?$/, ''))
    .sort()
    .join(',');
}

export function selectorFor(vary: readonly string[], request: VaryValues): Selector {
  return vary.map((name) => [name, request.varyValue(name)]);
}

/** The first field in which the request differs from the one that the response was stored for. */
export function varyMismatch(selector: Selector, request: VaryValues): string | undefined {
  for (const field of selector) {
    const value = request.varyValue(field[0]);
    // An older record holds the value itself of a field that has since become known as a credential.
    if (value !== field[1] && !(field[1] !== null && isCredential(field[0]) && value === fingerprint(field[1])))
      return field[0];
  }
  return undefined;
}

/** Whether a newer response takes the place of an older one: no field that both name tells them apart. */
export function supersedes(newer: Selector, older: Selector): boolean {
  return newer.every(([name, value]) => older.every((field) => field[0] !== name || field[1] === value));
}
