import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';

/**
 * Hands bytes straight to the kernel and returns how many it took. The rest is the caller's to send with
 * `socket.write`, which also reports any error. It spares the bookkeeping of a stream write, and the bytes are free
 * again on return.
 */
export function writeNow(socket: Socket, bytes: Buffer, start: number = 0, end: number = bytes.length): number {
  const descriptor = descriptorOf(socket);
  if (descriptor < 0 || socket.writableLength > 0 || !socket.writable || 'encrypted' in socket) return 0;
  try {
    return writeSync(descriptor, bytes, start, end - start);
  } catch {
    return 0;
  }
}

/** Node does not document it. It is negative where there is none, as on Windows. */
export function descriptorOf(socket: Socket): number {
  return (socket as { _handle?: { fd?: number } })._handle?.fd ?? -1;
}

/** Taken at once: if a program's tests faked it later, one call that is lost would hold up every write after it. */
export const atEndOfTurn: (action: () => void) => void = setImmediate;

let corked: Socket[] = [];

/** Writes Latin-1 text at the end of this turn of the event loop, for the reason that `ClientSocket` gives. */
export function writeSoon(socket: Socket, text: string): void {
  if (corked.push(socket) === 1) atEndOfTurn(uncorkAll);
  socket.cork();
  socket.write(text, 'latin1');
}

function uncorkAll(): void {
  const sockets = corked;
  corked = [];
  for (const socket of sockets) socket.uncork();
}
