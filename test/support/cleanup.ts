import { mkdtempSync, readdirSync, statSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const cleanups = [];

export function afterTest(cleanup) {
  cleanups.push(cleanup);
}

export async function runCleanups() {
  while (cleanups.length > 0) await cleanups.pop()();
}

export function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'ngcache-test-'));
  // Workers write for a moment after their primary is killed. Unlike rmSync, rm lists the directory again when it retries.
  afterTest(() => rm(directory, { recursive: true, force: true, maxRetries: 5 }));
  return directory;
}

export function directorySize(directory) {
  const sizes = readdirSync(directory, { recursive: true }).map((name) => {
    const stats = statSync(join(directory, name), { throwIfNoEntry: false });
    return stats?.isFile() ? stats.size : 0;
  });
  return sizes.reduce((sum, size) => sum + size, 0);
}
