import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';

/**
 * Hands bytes straight to the kernel and returns how many it took. The rest is the caller's to send with
 * `socket.write`, which also reports any error. It spares the bookkeeping of a stream write, and the bytes are free
 * again on return.
 */
export function writeNow(socket: Socket, bytes: Buffer, length: number = bytes.length): number {
  const descriptor = descriptorOf(socket);
  if (descriptor < 0 || socket.writableLength > 0 || !socket.writable || 'encrypted' in socket) return 0;
  try {
    return writeSync(descriptor, bytes, 0, length);
  } catch {
    return 0;
  }
}

/** Node does not document it. It is negative where there is none, as on Windows. */
export function descriptorOf(socket: Socket): number {
  return (socket as { _handle?: { fd?: number } })._handle?.fd ?? -1;
}

let corked: Socket[] = [];

/**
 * Writes at the end of this turn of the event loop, right after the others that wait for it. A write that has to wake
 * its reader costs several times one that finds it still busy with the last. Text is Latin-1.
 */
export function writeSoon(socket: Socket, data: Buffer | string): void {
  if (corked.push(socket) === 1) setImmediate(uncorkAll);
  socket.cork();
  socket.write(data, 'latin1');
}

function uncorkAll(): void {
  const sockets = corked;
  corked = [];
  for (const socket of sockets) socket.uncork();
}
