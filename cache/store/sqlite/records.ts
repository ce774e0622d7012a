import { KeyvSqlite } from '@keyv/sqlite';
import { Keyv } from 'keyv';
import type { EntryRecord } from '../../entry';
import type { Parameter } from './binding';
import { withSum } from './record-sum';

/** Each number of keys is a statement of its own, so they go in groups of few sizes. */
const GROUP_SIZES = [64, 16, 4, 1];
const LARGEST_READ = 32;
/** Those of the view, in which the adapter inserts. */
const COLUMNS = 4;

/**
 * The adapter wants two more columns than the table has. Left to itself it would rewrite the table and cut every URL
 * at its first colon, so it is shown a view, which lives in this connection alone.
 */
export const KEYV_VIEW = `
  CREATE TEMP VIEW IF NOT EXISTS keyv AS SELECT key, value, '' AS namespace, NULL AS expires FROM records;
  CREATE TEMP TRIGGER IF NOT EXISTS keyv_set INSTEAD OF INSERT ON keyv
    BEGIN INSERT INTO records VALUES (new.key, new.value) ON CONFLICT DO UPDATE SET value = excluded.value; END;
  CREATE TEMP TRIGGER IF NOT EXISTS keyv_delete INSTEAD OF DELETE ON keyv
    BEGIN DELETE FROM records WHERE key = old.key; END`;

interface Sql {
  all<Row>(sql: string, parameters: readonly Parameter[]): Row[];
}

/** The entry records, read and written through Keyv. The connection needs `KEYV_VIEW`. */
export class Records {
  private readonly keyv: Keyv<EntryRecord>;
  private failure: unknown;

  constructor(sql: Sql) {
    // A view takes neither an index nor an upsert; its trigger does the latter.
    const query = async (text: string, ...parameters: unknown[]): Promise<unknown[]> => {
      if (text.startsWith('CREATE INDEX')) return [];
      if (!text.startsWith('INSERT')) return sql.all(text, parameters as Parameter[]);
      for (let key = 0; key < parameters.length; key += COLUMNS)
        parameters[key + 1] = withSum(parameters[key] as string, parameters[key + 1] as string);
      return sql.all(text.slice(0, text.lastIndexOf('ON CONFLICT')), parameters as Parameter[]);
    };
    const driver = { name: 'custom', connect: async () => ({ query, close: async () => {} }) } as const;
    const serialization = { stringify: JSON.stringify, parse: parseRecord };
    this.keyv = new Keyv({ store: new KeyvSqlite({ table: 'keyv', driver }), serialization, checkExpired: false });
    // Keyv reports a failure as an event, and goes on as if the keys were absent.
    this.keyv.on('error', (error) => (this.failure ??= error));
  }

  async get(keys: readonly string[]): Promise<(EntryRecord | undefined)[]> {
    const records: (EntryRecord | undefined)[] = [];
    for (let start = 0; start < keys.length; start += LARGEST_READ)
      records.push(...this.checked(await this.keyv.getMany<EntryRecord>(keys.slice(start, start + LARGEST_READ))));
    return records;
  }

  async set(records: readonly { key: string; value: EntryRecord }[]): Promise<void> {
    for (const group of groupsOf(records)) this.checked(await this.keyv.setMany(group));
  }

  async delete(keys: readonly string[]): Promise<void> {
    for (const group of groupsOf(keys)) this.checked(await this.keyv.deleteMany(group));
  }

  private checked<Result>(result: Result): Result {
    const { failure } = this;
    this.failure = undefined;
    if (failure !== undefined) throw failure;
    return result;
  }
}

function* groupsOf<Item>(items: readonly Item[]): Generator<Item[]> {
  let start = 0;
  for (const size of GROUP_SIZES)
    for (; start + size <= items.length; start += size) yield items.slice(start, start + size);
}

/** An unreadable record counts as absent, so that one bad row does not fail a whole batch. */
function parseRecord<Value>(text: string): Value {
  try {
    return (JSON.parse(text) ?? undefined) as Value;
  } catch {
    return undefined as Value;
  }
}
