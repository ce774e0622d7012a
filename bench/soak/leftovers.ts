import { readdirSync } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { sum } from '../harness/statistics';
import { groupOf, statusField } from '../harness/usage';

/** What a proxy has started, even if it is dead itself. An orphan that has ended is not its to collect. */
export function childrenOf(proxy: number): number[] {
  const isEndedOrphan = (pid: string): boolean =>
    !/^[^Z]/.test(statusField(pid, 'State') ?? '') && statusField(pid, 'PPid') !== String(proxy);
  return groupOf(proxy).filter((pid) => pid !== proxy && !isEndedOrphan(String(pid)));
}

/** All that is in the proxy's TMPDIR, but for the compile cache that Node keeps there. */
export function scratchIn(directory: string): string[] {
  return readdirSync(directory).filter((name) => name !== 'node-compile-cache');
}

/** Allocated bytes of a tree whose folders come and go while it is read. */
export async function sizeOfTree(path: string): Promise<number> {
  const stats = await stat(path).catch(() => undefined);
  const names = stats?.isDirectory() ? await readdir(path).catch(() => []) : [];
  return (stats?.blocks ?? 0) * 512 + sum(await Promise.all(names.map((name) => sizeOfTree(join(path, name)))));
}

/** Resolves to what `find` still finds after `milliseconds`, or sooner to nothing. */
export async function remaining<Item>(find: () => Item[], milliseconds: number): Promise<Item[]> {
  const deadline = performance.now() + milliseconds;
  while (find().length > 0 && performance.now() < deadline) await sleep(250);
  return find();
}
