import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

export const REPOSITORY = join(__dirname, '../../..');
const KEPT = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'ngcache-bench');

/** A directory that `make` fills on first use, and again when `recipe` changes. It outlasts the benchmark. */
export function keptDirectory(name: string, recipe: string, make: (directory: string) => void): string {
  const directory = join(KEPT, `${name}-${createHash('sha256').update(recipe).digest('hex').slice(0, 12)}`);
  if (existsSync(directory)) return directory;
  console.error(`Preparing ${directory}`);
  mkdirSync(KEPT, { recursive: true });
  const draft = mkdtempSync(`${directory}-`);
  try {
    make(draft);
    renameSync(draft, directory);
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return directory;
}

/** With the user's own registry and settings. */
export function npmInstall(directory: string, args: readonly string[]): void {
  const quiet = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'];
  execFileSync('npm', ['install', '--prefix', directory, ...quiet, ...args], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
}
