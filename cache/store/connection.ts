import { KeyvSqlite } from '@keyv/sqlite';
import { Keyv } from 'keyv';
import type { EntryRecord } from '../entry';

const BUSY_TIMEOUT = 20_000;
/** Keeps a statement well below SQLite's limit on parameters. */
const ROWS_PER_STATEMENT = 250;

export type Parameter = string | number | Buffer | null;

/** One connection to the database: Keyv for the entry records, and SQL for the tables beside them. */
export class Connection {
  private readonly adapter: KeyvSqlite;
  private readonly keyv: Keyv<EntryRecord>;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(path: string) {
    this.adapter = new KeyvSqlite({ uri: `sqlite://${path}`, table: 'records', busyTimeout: BUSY_TIMEOUT });
    this.keyv = new Keyv({ store: this.adapter, useKeyPrefix: false, deserialize: parseRecord });
    // The same errors reach the caller of each query.
    this.keyv.on('error', () => {});
  }

  /**
   * Runs tasks one after another. Two statements at once on one connection would make the binding wait for a lock
   * on the main thread, and would mix transactions.
   */
  run<Result>(task: (sql: Connection) => Promise<Result>): Promise<Result> {
    const result = this.queue.then(() => task(this));
    this.queue = result.catch(() => {});
    return result;
  }

  transaction<Result>(task: (sql: Connection) => Promise<Result>): Promise<Result> {
    return this.run(async () => {
      await this.all('BEGIN IMMEDIATE');
      try {
        const result = await task(this);
        await this.all('COMMIT');
        return result;
      } catch (error) {
        // SQLite has rolled back by itself after some errors.
        await this.all('ROLLBACK').catch(() => {});
        throw error;
      }
    });
  }

  all<Row>(sql: string, parameters: readonly Parameter[] = []): Promise<Row[]> {
    return this.adapter.query(sql, parameters) as Promise<Row[]>;
  }

  /** Runs a statement in which `(?)` stands for the list of values. */
  among<Row>(sql: string, values: readonly (string | number)[]): Promise<Row[]> {
    if (values.length === 0) return Promise.resolve([]);
    return this.all(sql.replace('(?)', '(SELECT value FROM json_each(?))'), [JSON.stringify(values)]);
  }

  /** Runs a statement in which `VALUES ?` stands for the rows. */
  async withRows(sql: string, rows: readonly (readonly Parameter[])[]): Promise<void> {
    for (let start = 0; start < rows.length; start += ROWS_PER_STATEMENT) {
      const slice = rows.slice(start, start + ROWS_PER_STATEMENT);
      const marks = `(${slice[0]!.map(() => '?').join()})`;
      // `flat` is several times slower.
      const parameters = ([] as Parameter[]).concat(...slice);
      await this.all(sql.replace('VALUES ?', `VALUES ${slice.map(() => marks).join()}`), parameters);
    }
  }

  records(keys: string[]): Promise<(EntryRecord | undefined)[]> {
    return this.keyv.getMany(keys) as Promise<(EntryRecord | undefined)[]>;
  }

  /** The adapter writes one row per statement, a tenth as fast, so this writes Keyv's envelope itself. */
  setRecords(records: readonly (readonly [string, EntryRecord])[]): Promise<void> {
    const rows = records.map(([key, value]) => [key, JSON.stringify({ value })]);
    return this.withRows('INSERT INTO records VALUES ? ON CONFLICT DO UPDATE SET value = excluded.value', rows);
  }

  close(): Promise<void> {
    return this.run(() => this.keyv.disconnect()).catch(() => {});
  }
}

/** An unreadable record counts as absent, so that one bad row does not fail a whole batch. */
function parseRecord<Value>(text: string): { value?: Value } | undefined {
  try {
    return JSON.parse(text) as { value?: Value };
  } catch {
    return undefined;
  }
}
