import type { Connection } from './sqlite/connection';

const CANDIDATES_PER_ROUND = 500;
/** Roughly what an entry's record and index rows take beside its body. */
const ENTRY_OVERHEAD = 800;

export interface Usage {
  readonly entries: number;
  /** The database's pages in use and the body files. */
  readonly bytes: number;
}

export function readUsage(sql: Connection): Usage {
  const [usage] = sql.all<Usage>(
    `SELECT entries, file_bytes + (page_count - freelist_count) * page_size AS bytes
       FROM totals, pragma_page_count, pragma_freelist_count, pragma_page_size`,
  );
  return usage!;
}

/** The sizes of those of the body files that the database lists. */
export function listedSizes(sql: Connection, ids: readonly string[]): Map<string, number> {
  const rows = sql.among<{ id: string; size: number }>('SELECT id, size FROM files WHERE id IN (?)', ids);
  return new Map(rows.map(({ id, size }) => [id, size]));
}

/** What the database's file takes beyond the pages in use. Only a checkpoint makes the file shorter. */
export function readUnused(sql: Connection, fileSize: number): number {
  const [row] = sql.all<{ used: number }>(
    'SELECT (page_count - freelist_count) * page_size AS used FROM pragma_page_count, pragma_freelist_count, pragma_page_size',
  );
  return fileSize - row!.used;
}

interface Candidate {
  id: number;
  url: string;
  size: number;
  pinned: number;
  visited: number;
}

/**
 * One round of SIEVE (Zhang et al., NSDI 2024). A hand moves from old entries to new ones: it spares those that were
 * used since it last came by, and takes the rest. What a scan brings in is never used again, so it goes first.
 */
export function chooseVictims(
  sql: Connection,
  bytesToFree: number,
  isSpared: (key: string) => boolean,
): { victims: string[]; wrapped: boolean } {
  const candidates = sql.all<Candidate>(
    'SELECT id, url, size, pinned, visited FROM entries WHERE id > (SELECT hand FROM totals) ORDER BY id LIMIT ?',
    [CANDIDATES_PER_ROUND],
  );
  const victims: string[] = [];
  const passed: number[] = [];
  let hand = 0;
  let freed = 0;
  for (const { id, url, size, pinned, visited } of candidates) {
    hand = id;
    if (isSpared(url) || pinned || visited) {
      if (visited) passed.push(id);
      continue;
    }
    victims.push(url);
    freed += size + ENTRY_OVERHEAD;
    if (freed >= bytesToFree) break;
  }
  const wrapped = candidates.length < CANDIDATES_PER_ROUND && hand === (candidates.at(-1)?.id ?? 0);
  sql.among('UPDATE entries SET visited = 0 WHERE id IN (?)', passed);
  sql.all('UPDATE totals SET hand = ?', [wrapped ? 0 : hand]);
  return { victims, wrapped };
}
