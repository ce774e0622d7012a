import { connect, createServer, type Socket } from 'node:net';
import { listen, LOOPBACK } from './ports';
import type { Scope } from './scope';

/** A sender is held back once it is this many milliseconds ahead of a limited link. */
const LONGEST_QUEUE = 100;

interface Limits {
  /** The round trip, in milliseconds. */
  delay: number;
  /** For all connections together, in each direction. */
  bitsPerSecond?: number;
}

export interface Link {
  readonly port: number;
  /** What has come from the far end so far. */
  bytesReceived(): number;
}

/** One direction of a link. */
class Lane {
  bytes = 0;
  private freeAt = 0;

  constructor(private readonly bitsPerSecond: number) {}

  /** When the last of these bytes will have been sent. */
  send(length: number, now: number): number {
    this.bytes += length;
    if (this.bitsPerSecond === Infinity) return now;
    return (this.freeAt = Math.max(this.freeAt, now) + (8000 * length) / this.bitsPerSecond);
  }
}

/**
 * Relays connections to `port` as a distant network would. It loses no bytes and has no slow start, so only its rate
 * and the protocol's own windows hold a transfer back.
 */
export async function startLink(
  scope: Scope,
  port: number,
  { delay, bitsPerSecond = Infinity }: Limits,
  ownPort?: number,
): Promise<Link> {
  const sockets = new Set<Socket>();
  const [out, back] = [new Lane(bitsPerSecond), new Lane(bitsPerSecond)];
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
    const far = connect({ host: LOOPBACK, port, noDelay: true, allowHalfOpen: true });
    // The first round trip is TCP's handshake.
    const openAt = performance.now() + delay;
    carry(near, far, out, openAt, delay / 2);
    carry(far, near, back, openAt, delay / 2);
    sockets.add(near).add(far);
  });
  scope.defer(() => (server.close(), sockets.forEach((socket) => socket.destroy())));
  return { port: await listen(server, ownPort), bytesReceived: () => back.bytes };
}

function carry(from: Socket, to: Socket, lane: Lane, openAt: number, delay: number): void {
  const queue: { due: number; bytes: Buffer | undefined }[] = [];
  const deliver = (): void => {
    while (queue.length > 0 && queue[0]!.due <= performance.now()) {
      const { bytes } = queue.shift()!;
      if (bytes) to.write(bytes);
      else to.end();
    }
    if (queue.length > 0) setTimeout(deliver, queue[0]!.due - performance.now());
  };
  const add = (bytes?: Buffer): void => {
    const now = Math.max(openAt, performance.now());
    const sentAt = lane.send(bytes?.length ?? 0, now);
    if (queue.push({ due: sentAt + delay, bytes }) === 1) deliver();
    if (sentAt - now <= LONGEST_QUEUE) return;
    from.pause();
    setTimeout(() => from.resume(), sentAt - now - LONGEST_QUEUE / 2);
  };
  from.on('data', add).on('end', add);
  from.on('error', () => to.destroy());
}
