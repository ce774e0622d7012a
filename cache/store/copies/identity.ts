import { existsSync } from 'node:fs';
import { readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { databasePath } from '../directory';

/** How far a file's change time may lie from the time that it was written, in milliseconds. */
const CLOCK_SLACK = 2000;

const identityPath = (root: string): string => join(root, 'identity');

/** Whether SQLite has the database open, or had when it was killed or copied. */
export function wasInUse(root: string): boolean {
  return ['-wal', '-shm'].some((suffix) => existsSync(databasePath(root) + suffix));
}

/** Whether the database is the very file that was last found sound, rather than a copy of it. */
export async function isOriginal(root: string): Promise<boolean> {
  try {
    const path = identityPath(root);
    const { file, at } = JSON.parse(await readFile(path, 'utf8')) as { file: string; at: number };
    // A copy written over the original keeps the inode, but cannot keep the change time.
    return file === (await fileName(root)) && Math.abs((await stat(path)).ctimeMs - at) < CLOCK_SLACK;
  } catch {
    return false;
  }
}

/** Never rejects: without the note, the next start after a crash checks the database. */
export async function noteOriginal(root: string): Promise<void> {
  const draft = `${identityPath(root)}.${randomUUID()}`;
  try {
    // An empty file is a new database. One that exists is not opened by this, so no lock on it is dropped.
    await writeFile(databasePath(root), '', { flag: 'wx', mode: 0o644 }).catch(() => {});
    await writeFile(draft, JSON.stringify({ file: await fileName(root), at: Date.now() }));
    await rename(draft, identityPath(root));
  } catch {
    await rm(draft, { force: true }).catch(() => {});
  }
}

async function fileName(root: string): Promise<string> {
  const { ino, birthtimeNs } = await stat(databasePath(root), { bigint: true });
  return `${ino} ${birthtimeNs}`;
}
