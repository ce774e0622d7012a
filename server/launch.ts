import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { cachedDataVersionTag } from 'node:v8';
import { Script } from 'node:vm';
import { crc32 } from 'node:zlib';

const DIST = join(__dirname, '..');
const BUNDLE = join(DIST, 'bundle.js');
const PACKAGES = join(DIST, 'packages');
/** This many starts add what they compiled, because each may use other code. */
const SAVES = 3;
/** After the code come the number of saves and a checksum. */
const TRAILER = 5;

/** What bundle.mjs lists. */
type Entry = 'cli/start.js' | 'server/workers/worker.js';
type Bundle = (require: NodeJS.Require, directory: string) => unknown;

/**
 * Starts a program from the bundle, with the code that V8 compiled at earlier starts of the same `command`.
 * That code lies beside the bundle: whoever can change it could change the program too.
 */
export function launch(entry: Entry, command: string): void {
  const load = createRequire(BUNDLE);
  // `tsc` alone leaves the bundle behind.
  if (changedAt(BUNDLE) <= changedAt(join(DIST, '.tsbuildinfo'))) return void load(join(DIST, entry));
  const tag = cachedDataVersionTag();
  const saves: (() => void)[] = [];
  whenStarted(() => saves.length > 0 && tag === cachedDataVersionTag() && saves.forEach((save) => save()));

  const run = (filename: string, source: Buffer): unknown => {
    const path = join(DIST, 'code-cache', `${command}-${basename(filename, '.js')}-${process.arch}-${tag}`);
    // V8 checks neither that the code is whole nor that it is of this source.
    const sumOf = (code: Buffer): number => crc32(code, crc32(source));
    const saved = readCode(path, sumOf);
    const script = new Script(source.toString('latin1'), { filename, cachedData: saved?.code });
    const count = saved && !script.cachedDataRejected ? saved.count : 0;
    if (count < SAVES) saves.push(() => writeCode(path, script, count + 1, sumOf));
    return (script.runInThisContext() as Bundle)(requireIn, DIST);
  };
  // Compiled at first use, but read now: by then an upgrade, or `npm ci` under `run`, may have removed them.
  const packages = new Map<string, () => unknown>();
  for (const name of readdirSync(PACKAGES)) {
    const source = readFileSync(join(PACKAGES, name));
    let loaded: unknown;
    packages.set(`./packages/${name}`, () => (loaded ??= run(join(PACKAGES, name), source)));
  }
  const requireIn = Object.assign((id: string): unknown => packages.get(id)?.() ?? load(id), load);
  (run(BUNDLE, readFileSync(BUNDLE)) as Record<Entry, () => void>)[entry]();
}

function changedAt(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? -1;
}

/** At the exit, or when tuning.ts says so: at the latest before it changes V8's flags. */
function whenStarted(action: () => void): void {
  const atExit = (code: number): void => (code === 0 ? action() : undefined);
  process.once('exit', atExit).once('ngcache:save-code', () => {
    process.off('exit', atExit);
    action();
  });
}

function readCode(path: string, sumOf: (code: Buffer) => number): { code: Buffer; count: number } | undefined {
  try {
    const file = readFileSync(path);
    const code = file.subarray(0, -TRAILER);
    return file.readUInt32BE(code.length + 1) === sumOf(code) ? { code, count: file[code.length]! } : undefined;
  } catch {
    return undefined;
  }
}

function writeCode(path: string, script: Script, count: number, sumOf: (code: Buffer) => number): void {
  const draft = `${path}.${process.pid}`;
  try {
    // Without its parents: an installation that has been removed meanwhile must not come back.
    if (!existsSync(dirname(path))) mkdirSync(dirname(path), { mode: 0o755 });
    writeFileSync(draft, '', { mode: 0o644 });
  } catch {
    // An installation that is read-only starts a little slower.
    return;
  }
  try {
    const code = script.createCachedData();
    const trailer = Buffer.alloc(TRAILER, count);
    trailer.writeUInt32BE(sumOf(code), 1);
    writeFileSync(draft, Buffer.concat([code, trailer]));
    renameSync(draft, path);
  } catch {
    rmSync(draft, { force: true });
  }
}
