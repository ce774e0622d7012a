import { existsSync } from 'node:fs';
import { mkdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { messageOf } from '../../../http/problem';
import { databasePath } from '../directory';
import { Connection } from '../sqlite/connection';
import { isCorrupt } from '../sqlite/database';
import { openReadOnly, openSubstitute } from '../sqlite/read-only';
import { findFault } from './check';
import { isOriginal, noteOriginal, wasInUse } from './identity';
import { rebuild } from './rebuild';

// A database in use and its log are copied at different moments, and so may not fit together. A crash cannot do that.

/** In milliseconds. */
const PROGRESS_EVERY = 2000;

/**
 * Checks a copy of a directory that was in use, and rebuilds its database if need be. `setAside` is called if that
 * saves nothing. Any other directory costs a look at two files.
 */
export async function recoverCopy(
  root: string,
  log: Logger,
  setAside: (cause: string) => Promise<void>,
): Promise<void> {
  // In this order, since another process notes the identity before it opens the database.
  const mayBeTorn = wasInUse(root);
  if (await isOriginal(root)) return;
  if (!mayBeTorn) return noteOriginal(root);
  // The kernel gives up this lock when its process dies.
  const lock = new Connection(join(root, 'check.lock'));
  try {
    await lock.run(() => lock.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE'), Infinity);
    if (await isOriginal(root)) return;
    const path = databasePath(root);
    const fault = existsSync(path) ? await check(async () => new Connection(path, true), root, log) : undefined;
    if (fault !== undefined) {
      await replace(root, fault, log).catch((error) => setAside(`${fault}; ${messageOf(error)}`));
    }
    await noteOriginal(root);
  } finally {
    await lock.close();
  }
}

/** The database of a read-only directory. An unsound copy is rebuilt in the temporary directory. */
export async function openReadOnlyCopy(root: string, log: Logger): Promise<Connection> {
  const path = databasePath(root);
  const mustCheck = wasInUse(root) && !(await isOriginal(root));
  const fault = mustCheck ? await check(() => openReadOnly(path), root, log) : undefined;
  return fault === undefined ? openReadOnly(path) : openSubstitute(path, (to) => salvage(root, to, fault, log));
}

/** The connection must only read: closing one that may write would move the log into the database. */
async function check(open: () => Promise<Connection>, root: string, log: Logger): Promise<string | undefined> {
  let sql: Connection | undefined;
  try {
    sql = await open();
    return await findFault(sql, reporter(log, root, 'Checking a cache that was copied while in use'));
  } catch (error) {
    if (isCorrupt(error)) return messageOf(error);
    throw error;
  } finally {
    await sql?.close();
  }
}

async function replace(root: string, fault: string, log: Logger): Promise<void> {
  const [path, drafts] = [databasePath(root), join(root, 'rebuilding')];
  await rm(drafts, { recursive: true, force: true });
  try {
    await mkdir(drafts, { mode: 0o700 });
    await salvage(root, databasePath(drafts), fault, log);
    // The old log must never meet the new file. Until the end, the log's index tells the next start to check.
    await writeFile(`${path}-shm`, '', { flag: 'a' });
    await rm(`${path}-wal`, { force: true });
    await rename(databasePath(drafts), path);
  } finally {
    await rm(drafts, { recursive: true, force: true });
  }
  await rm(`${path}-shm`, { force: true });
}

async function salvage(root: string, target: string, fault: string, log: Logger): Promise<void> {
  const entries = await rebuild(root, target, reporter(log, root, 'Rebuilding the database'));
  if (entries === 0) throw new Error('no entry can be read');
  log.warn({ dir: root, cause: fault, entries }, 'The cache was copied while in use; its database was rebuilt');
}

function reporter(log: Logger, dir: string, message: string): (rows: number) => void {
  let reportedAt = performance.now();
  return (rows) => {
    if (performance.now() - reportedAt < PROGRESS_EVERY) return;
    reportedAt = performance.now();
    log.info({ dir, rows }, message);
  };
}
