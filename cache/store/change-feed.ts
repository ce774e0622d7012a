import { randomUUID } from 'node:crypto';
import type { EntryFilter } from '../entry';
import type { Connection } from './sqlite/connection';

/** How long a change stays in the table, in milliseconds. A process that sleeps longer forgets all it holds. */
const RETENTION = 10_000;

/** Part of the store format: see docs/store.md before changing it. */
export interface Change {
  /** Keys whose copies in memory are out of date. */
  rewritten?: string[];
  /** What must not be kept if it was requested before `at`, even where it has yet to reach the store. */
  purged?: { filter: EntryFilter; at: number }[];
}

/** How processes that share a cache directory tell each other what they changed. */
export class ChangeFeed {
  private readonly author = randomUUID();

  private constructor(
    private lastSeen: number,
    private readonly apply: (change: Change) => void,
  ) {}

  static join(sql: Connection, apply: (change: Change) => void): ChangeFeed {
    const [row] = sql.all<{ seq: number | null }>('SELECT max(seq) AS seq FROM changes');
    return new ChangeFeed(row?.seq ?? 0, apply);
  }

  /** Call it inside the transaction that makes the change. */
  publish(sql: Connection, change: Change): void {
    if (!change.rewritten?.length && !change.purged?.length) return;
    const now = Date.now();
    sql.all('INSERT INTO changes (at, author, change) VALUES (?, ?, ?)', [now, this.author, JSON.stringify(change)]);
    // The newest row always stays, so that sequence numbers are never used again.
    sql.all('DELETE FROM changes WHERE seq < (SELECT seq FROM changes WHERE at BETWEEN ? AND ? ORDER BY seq LIMIT 1)', [
      now - RETENTION,
      now,
    ]);
  }

  catchUp(sql: Connection): void {
    const rows = sql.all<{ seq: number; change: string | null }>(
      'SELECT seq, iif(author = ?, NULL, change) AS change FROM changes WHERE seq > ? ORDER BY seq',
      [this.author, this.lastSeen],
    );
    for (const { seq, change } of rows) {
      if (seq <= this.lastSeen) continue;
      if (seq > this.lastSeen + 1) this.apply({ purged: [{ filter: { all: true }, at: Infinity }] });
      this.lastSeen = seq;
      if (change !== null) this.apply(JSON.parse(change) as Change);
    }
  }
}
