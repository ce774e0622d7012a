import { type Entry, type EntryFilter, hostPrefixes } from '../entry';
import { lockedKey } from '../protocol-key';
import type { Parameter } from './sqlite/binding';
import type { Connection } from './sqlite/connection';
import { readRecords } from './read-entries';

/** A search looks at no more rows than this per page, so that one that finds nothing still returns quickly. */
const ROWS_PER_SEARCH = 100_000;
/** Sorts after every character that a URL can hold. */
const LAST = '\u{10FFFF}';

export const SORTS = ['url', 'recent', 'size', 'hits'] as const;
export type Sort = (typeof SORTS)[number];

/** The sort value and id of the last row seen. */
export type Position = readonly [value: string | number, id: number];

export interface Query {
  readonly prefix?: string;
  readonly host?: string;
  readonly tag?: string;
  /** Text that the URL must contain, in any letter case. */
  readonly text?: string;
  readonly sort: Sort;
  readonly limit: number;
  readonly after?: Position;
}

export interface Listed {
  readonly entry: Entry;
  readonly hits: number;
}

interface Row {
  id: number;
  url: string;
  hits: number;
  value: string | number;
}

type Clause = readonly [sql: string, ...parameters: Parameter[]];

/** One page of entries, read along an index. A search can return a short page that still has a `next`. */
export async function listEntries(sql: Connection, query: Query): Promise<{ listed: Listed[]; next?: Position }> {
  const column = query.sort === 'recent' ? 'id' : query.sort;
  const direction = query.sort === 'url' ? 'ASC' : 'DESC';
  const order = column === 'size' || column === 'hits' ? `${column} DESC, id DESC` : `${column} ${direction}`;
  const select = (clauses: Clause[], limit: number, offset: number): Row[] =>
    sql.all<Row>(
      `SELECT id, url, hits, ${column} AS value FROM entries
         WHERE ${clauses.map(([text]) => text).join(' AND ') || 'true'} ORDER BY ${order} LIMIT ? OFFSET ?`,
      [...clauses.flatMap(([, ...parameters]) => parameters), limit, offset],
    );

  const clauses = filtersOf(query).map(clauseFor);
  if (query.after) clauses.push(beyond(column, query.after, true));
  let horizon: Row | undefined;
  if (query.text) {
    [horizon] = select(clauses, 1, ROWS_PER_SEARCH);
    if (horizon) clauses.push(beyond(column, [horizon.value, horizon.id], false));
    clauses.push(['instr(lower(url), ?) > 0', query.text.toLowerCase()]);
  }
  const found = select(clauses, query.limit + 1, 0);
  const rows = found.slice(0, query.limit);
  const last = found.length > rows.length ? rows.at(-1) : horizon;
  const entries = await readRecords(
    sql,
    rows.map(({ url }) => url),
  );
  return {
    listed: entries.flatMap((entry, index) => (entry ? [{ entry, hits: rows[index]!.hits }] : [])),
    next: last && [last.value, last.id],
  };
}

/** The keys that a filter matches, in order, from just after `after`. */
export function matchingKeys(sql: Connection, filter: EntryFilter, after: string, limit: number): string[] {
  const rows: { url: string }[] = [];
  if ('tag' in filter) {
    const statement = 'SELECT url FROM tags WHERE tag = ? AND url > ? ORDER BY url LIMIT ?';
    rows.push(...sql.all<{ url: string }>(statement, [filter.tag, after, limit]));
  }
  for (const [low, high] of 'tag' in filter ? [] : spansOf(filter)) {
    const statement = 'SELECT url FROM entries WHERE url >= ? AND url <= ? AND url <> ? ORDER BY url LIMIT ?';
    rows.push(...sql.all<{ url: string }>(statement, [after > low ? after : low, high, after, limit - rows.length]));
  }
  return rows.map(({ url }) => url);
}

/** The rows that come after a position in the listing, or those that do not. */
function beyond(column: string, [value, id]: Position, isAfter: boolean): Clause {
  if (column === 'url') return [`url ${isAfter ? '>' : '<='} ?`, value];
  const operator = isAfter ? '<' : '>=';
  return column === 'id' ? [`id ${operator} ?`, value] : [`(${column}, id) ${operator} (?, ?)`, value, id];
}

function filtersOf({ prefix, host, tag }: Query): EntryFilter[] {
  return [prefix ? [{ prefix }] : [], host ? [{ host }] : [], tag ? [{ tag }] : []].flat();
}

function clauseFor(filter: EntryFilter): Clause {
  if ('tag' in filter) return ['url IN (SELECT url FROM tags WHERE tag = ?)', filter.tag];
  const spans = spansOf(filter);
  return [`(${spans.map(() => 'url BETWEEN ? AND ?').join(' OR ')})`, ...spans.flat()];
}

/** The stretches of the URL index that a filter covers, in order. Comparing keeps `%` and `_` literal. */
function spansOf(filter: Exclude<EntryFilter, { tag: string }>): [low: string, high: string][] {
  // The versions that are kept for lock files go with their URL.
  if ('url' in filter)
    return [
      [filter.url, filter.url],
      [lockedKey(filter.url), lockedKey(filter.url) + LAST],
    ];
  if ('all' in filter) return [['', LAST]];
  if ('prefix' in filter) return [[filter.prefix, filter.prefix + LAST]];
  return hostPrefixes(filter.host).map((prefix) => [prefix, prefix + LAST]);
}
