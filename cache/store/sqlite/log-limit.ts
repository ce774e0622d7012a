import { statSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import type { Connection } from './connection';

/** In milliseconds. A long read by another program can keep the log from starting over. */
const PATIENCE = 2000;
const RETRY_DELAY = 10;

/** Holds writes back while the log is full. Processes that wrote during each other's checkpoints would never empty it. */
export class LogLimit {
  /** Set when waiting has not helped, until the log is short again. */
  private isLifted = false;

  constructor(
    private readonly logPath: string,
    private readonly logSize: number,
    private readonly checkpoint: () => Promise<void>,
  ) {}

  async transaction<Result>(sql: Connection, task: (sql: Connection) => Result | Promise<Result>): Promise<Result> {
    let deadline: number | undefined;
    for (;;) {
      // Asked under the write lock, so that only one transaction goes past the limit.
      const done = await sql.transaction(async () => (this.mustWait() ? undefined : { result: await task(sql) }));
      if (done) return done.result;
      if (deadline !== undefined) await delay(RETRY_DELAY * (1 + Math.random()));
      deadline ??= performance.now() + PATIENCE;
      if (this.mustWait()) await this.checkpoint();
      this.isLifted ||= performance.now() > deadline;
    }
  }

  /** SQLite cuts the file back to `logSize` whenever the log starts over. */
  private mustWait(): boolean {
    const isFull = (statSync(this.logPath, { throwIfNoEntry: false })?.size ?? 0) > Math.ceil(this.logSize);
    this.isLifted &&= isFull;
    return isFull && !this.isLifted;
  }
}
