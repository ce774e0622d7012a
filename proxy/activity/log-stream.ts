import { constants, fstatSync, openSync, statSync } from 'node:fs';
import { Socket } from 'node:net';
import type { Writable } from 'node:stream';
import { destination, type DestinationStream, type Logger, symbols } from 'pino';

// A log that cannot be written, or that nobody reads, must neither take the proxy down nor keep it up.

/** Lines that pile up beyond this, because nobody reads the log, are dropped rather than kept in memory. */
const LARGEST_BACKLOG = 16 * 1024 * 1024;

/** How long an exiting process waits for room in a pipe, in milliseconds. */
const LAST_WAIT = 300;

export interface LogStream extends DestinationStream {
  end(): void;
}

let writes = 0;
const wrote = (): void => void writes++;

/** A number that grows whenever a log takes something. */
export function logProgress(): number {
  return writes;
}

export function logStream(fd: number): LogStream {
  let deadline = Infinity;
  const retryEAGAIN = (): boolean => performance.now() < deadline;
  const stream = destination({ fd, sync: false, maxLength: LARGEST_BACKLOG, maxWrite: 1024 * 1024, retryEAGAIN });
  const flush = stream.flushSync.bind(stream);
  // pino calls this at exit, and would try for ever.
  stream.flushSync = () => {
    deadline = performance.now() + LAST_WAIT;
    try {
      flush();
    } catch {
      // The remaining lines have nowhere to go.
    }
    deadline = Infinity;
  };
  return stream.on('write', wrote).on('error', () => {});
}

export function openLogFile(path: string): LogStream {
  const { O_APPEND, O_CREAT, O_NONBLOCK, O_RDWR, O_WRONLY } = constants;
  // Opening a named pipe for writing alone would wait for a reader.
  const access = statSync(path, { throwIfNoEntry: false })?.isFIFO() ? O_RDWR | O_NONBLOCK : O_WRONLY;
  const fd = openSync(path, access | O_APPEND | O_CREAT, 0o640);
  if (!fstatSync(fd).isFIFO()) return logStream(fd);
  const pipe = new Socket({ fd, readable: false }).on('error', () => {});
  return { write: (text) => writeLog(pipe, text), end: () => pipe.destroySoon() };
}

export function writeLog(stream: Writable, text: string | Buffer): void {
  if (stream.writableLength < LARGEST_BACKLOG) stream.write(text, wrote);
}

/** Where a logger's lines go, for lines that are in its format already. */
export function streamOf(log: Logger): DestinationStream {
  return (log as unknown as Record<symbol, DestinationStream>)[symbols.streamSym]!;
}
