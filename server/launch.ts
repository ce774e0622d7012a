import { mkdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { cachedDataVersionTag } from 'node:v8';
import { Script } from 'node:vm';
import { crc32 } from 'node:zlib';

const DIST = join(__dirname, '..');
const BUNDLE = join(DIST, 'bundle.js');
/** A process has started by then, and tuning.ts has yet to change V8's flags. In milliseconds. */
const SAVE_AFTER = 900;

/** What bundle.mjs lists. */
type Entry = 'cli/start.js' | 'server/workers/worker.js';
type Bundle = (require: NodeJS.Require, directory: string) => Record<Entry, () => void>;

/**
 * Starts a program from the bundle, with the code that V8 compiled at an earlier start of the same `command`.
 * That code lies beside the bundle: whoever can change it could change the program too.
 */
export function launch(entry: Entry, command: string): void {
  const load = createRequire(BUNDLE);
  // `tsc` alone leaves the bundle behind.
  if (changedAt(BUNDLE) <= changedAt(join(DIST, '.tsbuildinfo'))) return void load(join(DIST, entry));
  const source = readFileSync(BUNDLE);
  const tag = cachedDataVersionTag();
  const path = join(DIST, 'code-cache', `${command}-${process.arch}-${tag}`);
  // V8 checks neither that the code is whole nor that it is of this source.
  const sumOf = (code: Buffer): number => crc32(code, crc32(source));
  const cachedData = readCode(path, sumOf);
  const script = new Script(source.toString('latin1'), { filename: BUNDLE, cachedData });
  if (!cachedData || script.cachedDataRejected) {
    whenStarted(() => tag === cachedDataVersionTag() && writeCode(path, script, sumOf));
  }
  (script.runInThisContext() as Bundle)(load, DIST)[entry]();
}

function changedAt(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? -1;
}

function whenStarted(action: () => void): void {
  const atExit = (code: number): void => (code === 0 ? action() : undefined);
  process.once('exit', atExit);
  setTimeout(() => {
    process.off('exit', atExit);
    action();
  }, SAVE_AFTER).unref();
}

function readCode(path: string, sumOf: (code: Buffer) => number): Buffer | undefined {
  try {
    const file = readFileSync(path);
    const code = file.subarray(0, -4);
    return file.readUInt32BE(code.length) === sumOf(code) ? code : undefined;
  } catch {
    return undefined;
  }
}

function writeCode(path: string, script: Script, sumOf: (code: Buffer) => number): void {
  const draft = `${path}.${process.pid}`;
  try {
    mkdirSync(dirname(path), { recursive: true, mode: 0o755 });
    writeFileSync(draft, '', { mode: 0o644 });
  } catch {
    // An installation that is read-only starts a little slower.
    return;
  }
  try {
    const code = script.createCachedData();
    const sum = Buffer.alloc(4);
    sum.writeUInt32BE(sumOf(code));
    writeFileSync(draft, Buffer.concat([code, sum]));
    renameSync(draft, path);
  } catch {
    rmSync(draft, { force: true });
  }
}
