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

const scratch = Buffer.allocUnsafeSlow(8 * 1024);

/** Writes Latin-1 text, by `writeNow` as far as that goes. */
export function writeTextNow(socket: Socket, text: string): void {
  const written = text.length > scratch.length ? 0 : writeNow(socket, scratch, scratch.write(text, 'latin1'));
  if (written < text.length) socket.write(text.slice(written), 'latin1');
}
