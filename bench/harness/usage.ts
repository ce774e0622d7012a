import { readdirSync, readFileSync } from 'node:fs';
import { readdir, readlink, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { sum } from './statistics';

/** USER_HZ, the unit of times in /proc. */
const TICKS_PER_SECOND = 100;

/** Summed over a process group. Memory is in bytes. */
interface Usage {
  cpuSeconds: number;
  rss: number;
  peakRss: number;
}

/** The processes in the group that `leader` started. */
export function groupOf(leader: number): number[] {
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  return pids.map(Number).filter((pid) => statOf(pid)[2] === leader);
}

export function usageOf(leader: number): Usage {
  const usage = { cpuSeconds: 0, rss: 0, peakRss: 0 };
  for (const pid of groupOf(leader)) {
    usage.cpuSeconds += cpuSecondsOf(pid);
    usage.rss += 1024 * parseInt(statusField(`${pid}`, 'VmRSS') ?? '0');
    usage.peakRss += 1024 * parseInt(statusField(`${pid}`, 'VmHWM') ?? '0');
  }
  return usage;
}

/** User and system time, of the process and of its children that have ended. */
export function cpuSecondsOf(pid: number): number {
  return sum(statOf(pid).slice(11, 15)) / TICKS_PER_SECOND;
}

/** Milliseconds for which the main thread of this process has been ready to run, and had no core. */
export function timeWithoutCore(): number {
  return Number(readIfAlive('/proc/self/schedstat').split(' ')[1] ?? 0) / 1e6;
}

export function descriptorsOf(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}

/** Waits out deferred work, such as queued writes, so that it is charged to this process and slows no other. */
export async function untilIdle(leader: number): Promise<void> {
  let before = usageOf(leader).cpuSeconds;
  for (let tries = 0; tries < 100; tries++) {
    await sleep(100);
    const now = usageOf(leader).cpuSeconds;
    if (now - before < 1.5 / TICKS_PER_SECOND) return;
    before = now;
  }
}

/** Allocated bytes, as du counts them. */
export async function directorySize(directory: string): Promise<number> {
  const names = await readdir(directory, { recursive: true });
  const files = await Promise.all(names.map((name) => stat(join(directory, name)).catch(() => undefined)));
  return files.reduce((sum, file) => sum + (file?.blocks ?? 0) * 512, 0);
}

/**
 * What a cache takes at one moment: its directory and the deleted files in it that the process group still has open,
 * each by its length or its blocks, whichever is more. Files change while they are listed, so that is done twice,
 * and each counts with its smaller size. Otherwise a file and the one that took its room could both be counted.
 */
export async function diskUse(directory: string, leader: number): Promise<number> {
  const pids = groupOf(leader);
  const [first, second] = [await fileSizes(directory, pids), await fileSizes(directory, pids)];
  return [...first].reduce((sum, [file, size]) => sum + Math.min(size, second.get(file) ?? 0), 0);
}

async function fileSizes(directory: string, pids: readonly number[]): Promise<Map<string, number>> {
  const names = await readdir(directory, { recursive: true });
  const paths = names.map((name) => join(directory, name));
  for (const pid of pids) {
    const links = (await readdir(`/proc/${pid}/fd`).catch(() => [])).map((name) => `/proc/${pid}/fd/${name}`);
    const targets = await Promise.all(links.map((link) => readlink(link).catch(() => '')));
    paths.push(...links.filter((_, index) => targets[index]!.startsWith(`${directory}/`)));
  }
  const files = await Promise.all(paths.map((path) => stat(path).catch(() => undefined)));
  // The file system gives the number of a deleted file to the next new one.
  return new Map(
    files.flatMap((file) =>
      file ? [[`${file.ino} ${file.birthtimeMs}`, Math.max(file.size, file.blocks * 512)]] : [],
    ),
  );
}

/** `task` is a path under /proc, such as `self` or `12/task/13`. */
export function statusField(task: string, name: string): string | undefined {
  return new RegExp(`^${name}:\\s*(.*)$`, 'm').exec(readIfAlive(`/proc/${task}/status`))?.[1];
}

/** The fields after the command's name, which may hold spaces. */
function statOf(pid: number): number[] {
  const text = readIfAlive(`/proc/${pid}/stat`);
  const fields = text.slice(text.lastIndexOf(')') + 2);
  return fields.split(' ').map(Number);
}

function readIfAlive(path: string): string {
  try {
    return readFileSync(path, 'latin1');
  } catch {
    return '';
  }
}
