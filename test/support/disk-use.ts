import { readdirSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { afterTest } from './cleanup';

/** Without /proc, deleted files cannot be seen. */
function orElse(read, fallback) {
  try {
    return read();
  } catch {
    return fallback;
  }
}

function fileSizes(directory, pids) {
  const descriptors = pids
    .flatMap((pid) => orElse(() => readdirSync(`/proc/${pid}/fd`), []).map((name) => `/proc/${pid}/fd/${name}`))
    .filter((link) => orElse(() => readlinkSync(link), '').startsWith(`${directory}/`));
  const paths = [...readdirSync(directory, { recursive: true }).map((name) => join(directory, name)), ...descriptors];
  const files = paths.map((path) => orElse(() => statSync(path))).filter((stats) => stats?.isFile());
  return new Map(files.map(({ ino, birthtimeMs, size }) => [`${ino} ${birthtimeMs}`, size]));
}

/**
 * Samples what a directory takes, with the deleted files that the processes have open, and returns a function that
 * tells the most so far. Each sample lists twice, so that a file and the one that took its room do not both count.
 */
export function watchDiskUse(directory, pids = [process.pid]) {
  const root = realpathSync(directory);
  let peak = 0;
  const sample = () => {
    const [first, second] = [fileSizes(root, pids), fileSizes(root, pids)];
    const bytes = [...first].reduce((sum, [file, size]) => sum + Math.min(size, second.get(file) ?? 0), 0);
    return (peak = Math.max(peak, bytes));
  };
  const timer = setInterval(sample, 10);
  afterTest(() => clearInterval(timer));
  return sample;
}
