import { codeOf, messageOf } from '../../../http/problem';

/** Earlier versions can corrupt a database that several processes share, when its log starts over. */
const OLDEST_SQLITE = '3.51.3';
const RESULT_CODES: Record<number, string> = {
  5: 'BUSY',
  8: 'READONLY',
  10: 'IOERR',
  11: 'CORRUPT',
  13: 'FULL',
  14: 'CANTOPEN',
  26: 'NOTADB',
};

export type Parameter = string | number | Buffer | null;

/** What better-sqlite3 and node:sqlite have in common. */
export interface Handle {
  prepare(sql: string): Statement;
  exec(sql: string): unknown;
  close(): unknown;
}

export interface Statement {
  /** False in better-sqlite3 for one that returns no rows. */
  readonly reader?: boolean;
  all(...parameters: Parameter[]): unknown[];
  run(...parameters: Parameter[]): unknown;
}

export interface Binding {
  /** What to require for it, in any thread. */
  readonly module: string;
  open(path: string, isReadOnly: boolean): Handle;
}

let chosen: Binding | undefined;

/**
 * One binding for the whole process, since two copies of SQLite break each other's locks. better-sqlite3 is built
 * for one version of Node, so under another the SQLite of Node itself stands in, if it is recent enough.
 */
export function binding(): Binding {
  if (chosen) return chosen;
  try {
    return (chosen = checked(require.resolve('better-sqlite3')));
  } catch (error) {
    // Loading it prints a warning that it is experimental, into the output of whatever command is run.
    const { emitWarning } = process;
    process.emitWarning = () => {};
    try {
      return (chosen = checked('node:sqlite'));
    } catch {
      const cause = messageOf(error).split('\n', 1)[0];
      throw new Error(`SQLite cannot be loaded; run "npm rebuild better-sqlite3". ${cause}`, { cause: error });
    } finally {
      process.emitWarning = emitWarning;
    }
  }
}

function checked(module: string): Binding {
  type Constructor = new (path: string, options: object) => Handle;
  // eslint-disable-next-line @typescript-eslint/no-require-imports
  const loaded = require(module) as Constructor & { DatabaseSync?: Constructor };
  const open = (path: string, readOnly: boolean): Handle =>
    loaded.DatabaseSync ? new loaded.DatabaseSync(path, { readOnly }) : new loaded(path, { readonly: readOnly });
  const probe = withUriNames(() => open(':memory:', false));
  const [{ version }] = probe.prepare('SELECT sqlite_version() AS version').all() as [{ version: string }];
  probe.close();
  const [found, oldest] = [version, OLDEST_SQLITE].map((text) =>
    text.split('.').reduce((sum, part) => 1000 * sum + Number(part), 0),
  );
  if (found! < oldest!) throw new Error(`SQLite ${version} is older than ${OLDEST_SQLITE}.`);
  return { module, open };
}

/** A read-only directory is opened by URI. better-sqlite3 allows that if this is set when it opens its first database. */
function withUriNames(open: () => Handle): Handle {
  if (process.env.SQLITE_USE_URI !== undefined) return open();
  process.env.SQLITE_USE_URI = '1';
  try {
    return open();
  } finally {
    delete process.env.SQLITE_USE_URI;
  }
}

/** SQLite's primary result code without its prefix, such as `BUSY`. */
export function resultOf(error: unknown): string | undefined {
  const number = (error as { errcode?: number } | undefined)?.errcode;
  return number === undefined ? /^SQLITE_([A-Z]+)/.exec(codeOf(error) ?? '')?.[1] : RESULT_CODES[number & 0xff];
}
