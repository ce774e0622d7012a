import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { isSameSecret } from '../../proxy/access/htpasswd';

// A socket without a file, which no cleaning of a directory can remove. It has no file's permissions either, so each
// side shows a secret before anything else is sent. The listener does too, since anyone may take the name of a dead one.

/** In milliseconds. */
const GREETING_TIMEOUT = 10_000;

/** Whoever holds this can connect, so it travels over the cluster's channel alone. */
export interface PrivateAddress {
  readonly at: { path: string } | { host: string; port: number };
  readonly callerSecret: string;
  readonly listenerSecret: string;
}

export async function listenPrivately(accept: (socket: Socket) => void): Promise<PrivateAddress> {
  const [callerSecret, listenerSecret] = [randomBytes(16).toString('hex'), randomBytes(16).toString('hex')];
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
    const refuse = (): void => void socket.destroy();
    socket.on('error', refuse).on('end', refuse).setTimeout(GREETING_TIMEOUT, refuse);
    socket.once('data', (bytes) => {
      if (!isSameSecret(bytes.toString('latin1'), callerSecret)) return refuse();
      accept(socket.off('end', refuse).setTimeout(0));
      socket.write(listenerSecret);
    });
  });
  // Only Linux has abstract sockets.
  const at = process.platform === 'linux' ? { path: `\0ngcache-${randomUUID()}` } : { host: '127.0.0.1', port: 0 };
  await once(server.listen({ ...at, exclusive: true }), 'listening');
  // The caller of a connection that could not be accepted tries again.
  server.on('error', () => {});
  if (at.path === undefined) at.port = (server.address() as AddressInfo).port;
  return { at, callerSecret, listenerSecret };
}

export function connectPrivately({ at, callerSecret, listenerSecret }: PrivateAddress): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = connect(at).setNoDelay();
    socket.on('error', reject).once('close', () => reject(new Error('The listener did not show its secret.')));
    socket.once('data', (bytes) =>
      isSameSecret(bytes.toString('latin1'), listenerSecret) ? resolve(socket) : socket.destroy(),
    );
    socket.write(callerSecret);
  });
}
