import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, createServer, type Server } from 'node:net';

export const LOOPBACK = '127.0.0.1';

export async function listen(server: Server, port: number = 0): Promise<number> {
  await once(server.listen({ host: LOOPBACK, port, backlog: 4096 }), 'listening');
  return (server.address() as AddressInfo).port;
}

/** For servers that cannot be told to choose a port themselves. */
export async function freePort(): Promise<number> {
  const server = createServer();
  const port = await listen(server);
  await once(server.close(), 'close');
  return port;
}

export function isListening(port: number): boolean {
  const hex = port.toString(16).toUpperCase().padStart(4, '0');
  return readFileSync('/proc/net/tcp', 'latin1').includes(`:${hex} 00000000:0000 0A`);
}
