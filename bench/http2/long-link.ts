import { connect, createServer, type Socket } from 'node:net';
import { listen, LOOPBACK } from '../harness/ports';
import type { Scope } from '../harness/scope';

/**
 * Relays connections to `port` with a round trip of `delay` milliseconds, and resolves to its own port.
 * It has no limit on the bytes in flight and loses none, so only the protocol's own windows hold a transfer back.
 */
export async function startLongLink(scope: Scope, port: number, delay: number): Promise<number> {
  const sockets = new Set<Socket>();
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (near) => {
    const far = connect({ host: LOOPBACK, port, noDelay: true, allowHalfOpen: true });
    // The first round trip is TCP's handshake.
    const openAt = performance.now() + delay;
    carry(near, far, openAt, delay / 2);
    carry(far, near, openAt, delay / 2);
    sockets.add(near).add(far);
  });
  scope.defer(() => (server.close(), sockets.forEach((socket) => socket.destroy())));
  return listen(server);
}

function carry(from: Socket, to: Socket, openAt: number, delay: number): void {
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
    if (queue.push({ due: Math.max(openAt, performance.now()) + delay, bytes }) === 1) deliver();
  };
  from.on('data', add).on('end', add);
  from.on('error', () => to.destroy());
}
