import { createHash } from 'node:crypto';
import { renameSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { PrivateProxy } from './tool';

export const PRELOAD = join(__dirname, 'fetch-preload.js');
const SOURCE = `// Written by "ngcache run", for the Node processes of its command.
try {
  require(${JSON.stringify(PRELOAD)});
} catch (error) {
  if (!['MODULE_NOT_FOUND', 'ENOENT', 'EACCES'].includes(error.code)) throw error;
}
`;

/**
 * Writes a file that loads fetch-preload.ts if it can, and returns its path. Node does not start if a file that it is
 * to preload is missing. The command may remove ngcache, or leave a process that outlives the run's directory. So the
 * file lies beside that directory and stays there, one for each user and installation.
 */
export function writePreload({ directory, write }: Pick<PrivateProxy, 'directory' | 'write'>): string {
  const draft = write('preload.cjs', SOURCE, 0o644);
  const id = createHash('sha256').update(`${process.getuid?.()} ${SOURCE}`).digest('hex').slice(0, 16);
  const path = join(dirname(directory), `ngcache-preload-${id}.cjs`);
  try {
    // Always replaced, because another user may have taken the name. If it is still theirs, this fails.
    renameSync(draft, path);
    return path;
  } catch {
    return draft;
  }
}
