import { getHeapStatistics, setFlagsFromString } from 'node:v8';

/** About how much garbage the heap may gather between full collections, in bytes. */
const HEAP_SLACK = 64 * 1024 * 1024;
/** Just under the most that glibc learns from. Twice this is about what V8 frees in dead buffers at once. */
const LARGEST_REUSED = 31 * 1024 * 1024;
/** In milliseconds of CPU time. The first requests take less, and a load gets there before the collector matters. */
const WORK_BEFORE_TUNING = 600;

/** The variables as they were before any tuning, for the programs that ngcache starts. */
export const UNTUNED_ENVIRONMENT: NodeJS.ProcessEnv = { ...process.env };

/** Settings for a process that is ngcache's own. A program that embeds it keeps its own. */
export function tuneRuntime(started: Promise<unknown> = Promise.resolve()): void {
  // Files and name lookups share this pool, and with the default of four, slow lookups would stall the store.
  process.env.UV_THREADPOOL_SIZE ??= '8';
  // Once a flag has changed, V8 takes no cached code, ours or Node's, and much is loaded only for the first requests.
  void started.then(() => afterWork(tuneCollector));
}

function afterWork(action: () => void): void {
  const before = process.cpuUsage();
  const timer = setInterval(() => {
    const { user, system } = process.cpuUsage(before);
    if ((user + system) / 1000 < WORK_BEFORE_TUNING) return;
    clearInterval(timer);
    action();
  }, WORK_BEFORE_TUNING / 2).unref();
}

/** Has launch.ts save the compiled code now, and not later. */
export function saveCompiledCode(): void {
  (process as NodeJS.EventEmitter).emit('ngcache:save-code');
}

function tuneCollector(): void {
  saveCompiledCode();
  // After a run of misses V8 concludes that request objects live long, and puts those of every hit in the old heap.
  setFlagsFromString('--no-allocation-site-pretenuring');
  setHeapGrowth();
  setInterval(setHeapGrowth, 1000).unref();
  keepFreedMemory();
}

/**
 * glibc gives freed memory back to the system, and each block of a large body then costs page faults. Once it has
 * freed one large allocation, it keeps twice that size for reuse: see M_MMAP_THRESHOLD in mallopt(3).
 */
function keepFreedMemory(): void {
  Buffer.allocUnsafeSlow(LARGEST_REUSED);
}

/**
 * V8 lets the heap grow by a factor, and counts dead buffers as growth. That is too much for a full memory tier, and so
 * little for a small heap that a large download sets off one full collection after another.
 */
function setHeapGrowth(): void {
  const percent = Math.round((100 * HEAP_SLACK) / getHeapStatistics().used_heap_size);
  setFlagsFromString(`--heap-growing-percent=${Math.max(15, percent)}`);
}
