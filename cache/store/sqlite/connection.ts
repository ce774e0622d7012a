import { setImmediate as turn, setTimeout as delay } from 'node:timers/promises';
import { BoundedMap } from '../../../collections/bounded-map';
import { binding, type Handle, type Parameter, resultOf, type Statement } from './binding';
import { Records } from './records';

/** How long a write waits for another process's lock, in milliseconds. */
const LOCK_PATIENCE = 20_000;
const LONGEST_RETRY_DELAY = 50;

export type Task<Result> = (sql: Connection) => Result | Promise<Result>;

/** The connection to the database. Statements are synchronous, and never wait for a lock: tasks are tried again. */
export class Connection {
  private readonly handle: Handle;
  private readonly statements = new BoundedMap<string, Statement>(256);
  private recordsMemo: Records | undefined;
  private deadline = Infinity;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(path: string, isReadOnly: boolean = false) {
    this.handle = binding().open(path, isReadOnly);
    this.exec('PRAGMA busy_timeout = 0; PRAGMA temp_store = MEMORY');
  }

  /** Use it inside a task. */
  get records(): Records {
    return (this.recordsMemo ??= new Records(this));
  }

  /** Runs a task by itself, and again while it meets a lock. It must await nothing but `records`. */
  async run<Result>(task: Task<Result>, patience: number = LOCK_PATIENCE): Promise<Result> {
    for (let waited = 0; ;) {
      const result = this.queue.then(() => task(this));
      this.queue = result.catch(() => {});
      try {
        return await result;
      } catch (error) {
        if (resultOf(error) !== 'BUSY' || waited >= patience || performance.now() > this.deadline) throw error;
      }
      const pause = 1 + Math.random() * Math.min(LONGEST_RETRY_DELAY, waited);
      await delay(pause);
      waited += pause;
    }
  }

  /** For one step of work that takes many: the event loop gets a turn first. */
  async step<Result>(task: Task<Result>): Promise<Result> {
    await turn();
    return this.run(task);
  }

  /** For several reads. They see one state, and take SQLite's read lock only once. */
  snapshot<Result>(task: Task<Result>, patience: number = LOCK_PATIENCE): Promise<Result> {
    return this.run(() => this.within('BEGIN', task), patience);
  }

  transaction<Result>(task: Task<Result>): Promise<Result> {
    return this.step(() => this.within('BEGIN IMMEDIATE', task));
  }

  all<Row>(sql: string, parameters: readonly Parameter[] = []): Row[] {
    const statement = this.prepared(sql);
    if (statement.reader !== false) return statement.all(...parameters) as Row[];
    statement.run(...parameters);
    return [];
  }

  /** Runs a statement in which `(?)` stands for the list of values. */
  among<Row>(sql: string, values: readonly (string | number)[]): Row[] {
    if (values.length === 0) return [];
    return this.all(sql.replace('(?)', '(SELECT value FROM json_each(?))'), [JSON.stringify(values)]);
  }

  /** Runs a statement once for each row of parameters. */
  each(sql: string, rows: readonly (readonly Parameter[])[]): void {
    const statement = this.prepared(sql);
    for (const row of rows) statement.run(...row);
  }

  /** For statements that are used once, or are several. */
  exec(sql: string): void {
    this.handle.exec(sql);
  }

  /** The tasks from now on wait for a lock only as long together as each would have. */
  beginClosing(): void {
    this.deadline = Math.min(this.deadline, performance.now() + LOCK_PATIENCE);
  }

  close(): Promise<void> {
    return this.run(() => void this.handle.close()).catch(() => {});
  }

  private prepared(sql: string): Statement {
    let statement = this.statements.get(sql);
    if (!statement) this.statements.set(sql, (statement = this.handle.prepare(sql)));
    return statement;
  }

  private async within<Result>(begin: string, task: Task<Result>): Promise<Result> {
    this.all(begin);
    try {
      const result = await task(this);
      this.all('COMMIT');
      return result;
    } catch (error) {
      this.rollBack();
      throw error;
    }
  }

  private rollBack(): void {
    try {
      this.all('ROLLBACK');
    } catch {
      // SQLite has rolled back by itself after some errors.
    }
  }
}
