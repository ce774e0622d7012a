import { statSync } from 'node:fs';
import { copyFile, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { codeOf } from '../../../http/problem';
import { resultOf } from './binding';
import { Connection, type Task } from './connection';
import { KEYV_VIEW } from './records';

/** Another process has begun to write, so the database has to be opened again. */
export class Outdated extends Error {
  constructor() {
    super('The read-only cache directory is being changed by another process');
  }
}

/** A connection that takes no locks. It looks at the files after each task instead, and fails it if they changed. */
class UnlockedConnection extends Connection {
  constructor(
    name: string,
    private readonly isCurrent: () => boolean,
  ) {
    super(name, true);
  }

  override run<Result>(task: Task<Result>, patience?: number): Promise<Result> {
    return super.run(task, patience).finally(() => {
      if (!this.isCurrent()) throw new Outdated();
    });
  }
}

/**
 * Opens a database without writing to its directory. SQLite does that by itself only if the log and the log's index
 * are both there, as they are while any process has it open.
 */
export async function openReadOnly(path: string): Promise<Connection> {
  const isCurrent = watch(path);
  const uri = pathToFileURL(path).href;
  const has = (suffix: string): boolean => statSync(path + suffix, { throwIfNoEntry: false }) !== undefined;
  if (has('-wal') && has('-shm')) {
    return ready(() => new Connection(`${uri}?readonly_shm=1`, true))
      .catch(orElse(() => ready(() => new Connection(path, true))))
      .catch((error) => Promise.reject(isCurrent() ? (error as Error) : new Outdated()));
  }
  // `immutable` ignores a log. In exclusive mode, the log's index is built in memory.
  const opening = has('-wal')
    ? ready(() => new UnlockedConnection(`${uri}?vfs=unix-none`, isCurrent), 'PRAGMA locking_mode = EXCLUSIVE;')
    : ready(() => new UnlockedConnection(`${uri}?immutable=1`, isCurrent));
  const copy = async (to: string): Promise<void> => {
    for (const suffix of ['', '-wal'].filter(has)) await copyFile(path + suffix, to + suffix);
  };
  return opening.catch(orElse(() => openSubstitute(path, copy, isCurrent)));
}

/** Opens what `make` writes to a temporary file, for as long as the database at `path` does not change. */
export async function openSubstitute(
  path: string,
  make: (to: string) => Promise<void>,
  isCurrent: () => boolean = watch(path),
): Promise<Connection> {
  const directory = await mkdtemp(join(tmpdir(), 'ngcache-'));
  try {
    const substitute = join(directory, 'index.sqlite');
    await make(substitute);
    return await ready(() => new UnlockedConnection(substitute, isCurrent));
  } finally {
    // Open files outlive their names, so not even `kill -9` leaves these behind.
    await rm(directory, { recursive: true, force: true }).catch(() => {});
  }
}

/** SQLite may have been built, or loaded by the program, without URI file names. */
function orElse(other: () => Promise<Connection>): (error: unknown) => Promise<Connection> {
  return (error) => (resultOf(error) === 'CANTOPEN' ? other() : Promise.reject(error as Error));
}

async function ready(connect: () => Connection, settings: string = ''): Promise<Connection> {
  const sql = connect();
  try {
    await sql.run(() => sql.exec(`${settings} PRAGMA cache_size = -8000; ${KEYV_VIEW}`));
    return sql;
  } catch (error) {
    await sql.close();
    throw error;
  }
}

/** Returns a test of whether the database's files are still as they are now. */
function watch(path: string): () => boolean {
  const stamp = (): string =>
    ['', '-wal', '-shm']
      .map((suffix) => {
        try {
          const file = statSync(path + suffix, { throwIfNoEntry: false });
          return file && `${file.ino} ${file.size} ${file.mtimeMs}`;
        } catch (error) {
          return codeOf(error);
        }
      })
      .join();
  const first = stamp();
  return () => stamp() === first;
}
