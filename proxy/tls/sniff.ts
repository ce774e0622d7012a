import { METHODS } from 'node:http';
import type { Socket } from 'node:net';

const TLS_HANDSHAKE = 0x16;

/**
 * What a client starts to speak in a tunnel. The bytes stay unread. A client that is still silent after `timeout`
 * milliseconds is taken to wait for the server, as in SMTP.
 */
export function sniff(socket: Socket, timeout: number): Promise<'tls' | 'http' | 'other'> {
  return new Promise((resolve) => {
    let seen = Buffer.alloc(0);
    const decide = (protocol: 'tls' | 'http' | 'other'): void => {
      clearTimeout(timer);
      socket.off('data', onData).off('close', giveUp).off('end', giveUp).pause();
      if (seen.length > 0 && !socket.readableEnded) socket.unshift(seen);
      resolve(protocol);
    };
    const onData = (chunk: Buffer): void => {
      seen = Buffer.concat([seen, chunk]);
      const text = seen.toString('latin1', 0, 16);
      if (seen[0] === TLS_HANDSHAKE) decide('tls');
      else if (METHODS.some((method) => text.startsWith(`${method} `))) decide('http');
      else if (!METHODS.some((method) => method.startsWith(text))) decide('other');
    };
    const giveUp = (): void => decide('other');
    const timer = setTimeout(giveUp, timeout);
    socket.on('data', onData).on('close', giveUp).on('end', giveUp).resume();
  });
}
