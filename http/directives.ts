import { BoundedMap } from '../collections/bounded-map';
import { splitList, trimSpace } from './fields';

/** RFC 9111 §1.2.2 */
const LONGEST_DELTA = 2 ** 31;

/** Each Cache-Control directive with the arguments of all its occurrences; undefined stands for no argument. */
export type Directives = ReadonlyMap<string, readonly (string | undefined)[]>;

const NONE: Directives = new Map();

/** An origin sends the same few values again and again. */
const parsed = new BoundedMap<string, Directives>(128);
const LONGEST_KEPT = 200;

/** RFC 9111 §5.2 */
export function parseDirectives(text: string | undefined): Directives {
  if (text === undefined) return NONE;
  const known = parsed.get(text);
  if (known) return known;
  const directives = new Map<string, (string | undefined)[]>();
  for (const member of splitList(text)) {
    const equals = member.indexOf('=');
    const name = trimSpace(equals < 0 ? member : member.slice(0, equals)).toLowerCase();
    const argument = equals < 0 ? undefined : unquote(member.slice(equals + 1));
    const earlier = directives.get(name);
    if (earlier) earlier.push(argument);
    else directives.set(name, [argument]);
  }
  if (text.length <= LONGEST_KEPT) parsed.set(text, directives);
  return directives;
}

export function parseDeltaSeconds(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), LONGEST_DELTA) : undefined;
}

/** RFC 9111 §4.2.1: the first occurrence counts, and an invalid one grants no time. */
export function seconds(directives: Directives, name: string): number | undefined {
  const occurrences = directives.get(name);
  return occurrences && (parseDeltaSeconds(occurrences[0]) ?? 0);
}

function unquote(text: string): string {
  const quoted = text.length >= 2 && text.startsWith('"') && text.endsWith('"');
  return quoted ? text.slice(1, -1).replace(/\\(.)/g, '$1') : text;
}
