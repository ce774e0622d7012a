import type { OnReadOpts, Socket } from 'node:net';
import { writeNow } from './write-now';

/** Shared by all tunnels: each read is passed on, or copied, before the next one can happen. */
const readBuffer = Buffer.allocUnsafeSlow(256 * 1024);

/** Carries an origin's bytes to its client without a fresh buffer per read, which costs more than the copying. */
export class Downstream implements OnReadOpts {
  readonly buffer = readBuffer;
  private client: Socket | undefined;
  private readonly early: Buffer[] = [];

  /** False pauses the origin. */
  readonly callback = (length: number): boolean => {
    const written = this.client ? writeNow(this.client, readBuffer, 0, length) : 0;
    if (written === length) return true;
    const rest = Buffer.from(readBuffer.subarray(written, length));
    if (!this.client) this.early.push(rest);
    return this.client?.write(rest) ?? false;
  };

  attach(origin: Socket, client: Socket): void {
    this.client = client.on('drain', () => origin.resume());
    for (const bytes of this.early.splice(0)) client.write(bytes);
  }
}

/** Copies both ways. Each direction ends by itself, so that one side can finish sending and still listen. */
export function splice(client: Socket, origin: Socket, idleTime: number, downstream?: Downstream): void {
  downstream?.attach(origin, client);
  const pairs = [
    [client, origin],
    [origin, client],
  ] as const;
  for (const [from, to] of pairs) {
    from.allowHalfOpen = true;
    from.pipe(to);
    from.on('error', () => breakOff(to));
    from.once('close', () => (from.readableEnded ? to.destroySoon() : breakOff(to)));
  }
  // Every byte, in either direction, is read or written by the origin's socket.
  origin.setTimeout(idleTime, () => breakOff(client));
  if (origin.destroyed) client.destroy();
}

/** Closes with a reset where it can: an orderly close would pass for the end of a body that has no length. */
export function breakOff(socket: Socket): void {
  if (socket.destroyed) return;
  try {
    // A reset fails on a socket that is already shutting down.
    if (socket.writableEnded) socket.destroy();
    else socket.resetAndDestroy();
  } catch {
    socket.destroy();
  }
}
