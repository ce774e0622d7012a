import type { Socket } from 'node:net';

/**
 * Reads a reply from a connection that goes on to other uses. `take` gets each piece, and undefined at an orderly
 * close. Once it has the whole reply it returns how much of the piece it used, and the rest stays in the socket.
 * If it throws or the signal aborts, the socket is destroyed.
 */
export function readReply(
  socket: Socket,
  signal: AbortSignal,
  take: (bytes: Buffer | undefined) => number | undefined,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const finish = (error?: unknown): void => {
      socket.off('readable', read).off('end', end).off('error', finish).off('close', closed);
      signal.removeEventListener('abort', abort);
      if (error === undefined) return resolve();
      socket.destroy();
      reject(error as Error);
    };
    const offer = (bytes: Buffer | undefined): boolean => {
      try {
        const used = take(bytes);
        if (used === undefined) return false;
        if (bytes && used < bytes.length) socket.unshift(bytes.subarray(used));
        finish();
      } catch (error) {
        finish(error);
      }
      return true;
    };
    const read = (): void => {
      for (let bytes; (bytes = socket.read() as Buffer | null);) if (offer(bytes)) return;
    };
    const closed = (): void => finish(Object.assign(new Error('closed'), { code: 'ECONNRESET' }));
    const end = (): void => void (offer(undefined) || closed());
    const abort = (): void => finish(signal.reason);
    socket.on('readable', read).on('end', end).on('error', finish).on('close', closed);
    signal.addEventListener('abort', abort);
    if (signal.aborted) abort();
    else if (socket.destroyed) closed();
    else read();
  });
}
