import type { Connection } from './sqlite/connection';

export interface Tally {
  hits: number;
  /** Whether it was hit since eviction's hand last came by. */
  isMarked: boolean;
  isWritten: boolean;
}

/** Hits that have yet to be written. A hit only counts here, so that it needs no SQL. */
export class HitTally {
  private unwritten = new Map<string, Tally>();

  get size(): number {
    return this.unwritten.size;
  }

  keys(): string[] {
    return [...this.unwritten.keys()];
  }

  /** Returns the key's tally. Passing it in again saves the lookup. */
  count(key: string, known: Tally | undefined): Tally {
    let tally = known?.isWritten === false ? known : this.unwritten.get(key);
    if (!tally) this.unwritten.set(key, (tally = { hits: 0, isMarked: true, isWritten: false }));
    tally.hits++;
    tally.isMarked = true;
    return tally;
  }

  /** Asking clears the mark, as the hand does in the table. */
  spares(key: string): boolean {
    const tally = this.unwritten.get(key);
    const wasMarked = tally?.isMarked ?? false;
    if (tally) tally.isMarked = false;
    return wasMarked;
  }

  clear(): void {
    for (const tally of this.unwritten.values()) tally.isWritten = true;
    this.unwritten = new Map();
  }

  /** Writes those of the keys that still have hits. */
  write(sql: Connection, keys: readonly string[]): void {
    const rows = keys.flatMap((key) => {
      const tally = this.unwritten.get(key);
      if (!tally) return [];
      tally.isWritten = this.unwritten.delete(key);
      return [[tally.hits, Number(tally.isMarked), key]];
    });
    sql.each('UPDATE entries SET hits = hits + ?, visited = ? WHERE url = ?', rows);
  }
}
