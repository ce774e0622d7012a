import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { connect as connectSecurely, type TLSSocket } from 'node:tls';
import { LOOPBACK } from '../harness/ports';

/** The way from a client to the origin. */
export interface Route {
  proxyPort: number;
  originPort: number;
  /** Whether requests travel inside CONNECT. */
  tunnel?: boolean;
  /** With it the client speaks TLS, inside the tunnel if there is one, and trusts only this PEM root. */
  ca?: string;
  /** With it curl makes the checks, and any other version is an error. */
  httpVersion?: '1.1' | '2';
}

export const REQUEST_FIELDS = {
  curl: ['User-Agent: curl/8.5.0', 'Accept: */*', 'Proxy-Connection: Keep-Alive'],
  browser: [
    'Proxy-Connection: keep-alive',
    'User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36',
    'Accept: image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8',
    'Sec-CH-UA: "Not/A)Brand";v="8", "Chromium";v="126"',
    'Sec-CH-UA-Mobile: ?0',
    'Sec-CH-UA-Platform: "Linux"',
    'Sec-Fetch-Site: same-origin',
    'Sec-Fetch-Mode: no-cors',
    'Sec-Fetch-Dest: image',
    `Referer: http://${LOOPBACK}/articles/index.html`,
    'Accept-Encoding: gzip, deflate, br, zstd',
    'Accept-Language: en-US,en;q=0.9',
  ],
};

export function authorityOf(route: Route): string {
  return `${LOOPBACK}:${route.originPort}`;
}

export function targetOf(route: Route, path: string): string {
  return route.tunnel || route.ca ? path : `http://${authorityOf(route)}${path}`;
}

export function requestText(route: Route, path: string, fields: readonly string[] = REQUEST_FIELDS.curl): string {
  return [`GET ${targetOf(route, path)} HTTP/1.1`, `Host: ${authorityOf(route)}`, ...fields, '', ''].join('\r\n');
}

/** The only one that is offered, so that every proxy has the same work. It is OpenSSL's first choice. */
const CIPHER = 'TLS_AES_256_GCM_SHA384';

/** Every connection reads into this, which spares an allocation for each read. */
const sharedBuffer = Buffer.allocUnsafe(1024 * 1024);

/** A connection that is ready for a request. `receive`, if given, gets what arrives and must not keep it. */
export async function openConnection(route: Route, receive?: (chunk: Buffer) => void): Promise<Socket> {
  const callback = (length: number): boolean => {
    socket.emit('data', sharedBuffer.subarray(0, length));
    return true;
  };
  const onread = receive && !route.ca ? { buffer: sharedBuffer, callback } : undefined;
  let socket = connect({ host: LOOPBACK, port: route.proxyPort, noDelay: true, onread });
  const signal = AbortSignal.timeout(30_000);
  try {
    await once(socket, 'connect', { signal });
    if (route.tunnel) await openTunnel(socket, authorityOf(route));
    if (route.ca) {
      const protocol = route.httpVersion === '2' ? 'h2' : 'http/1.1';
      const options = { host: LOOPBACK, ca: route.ca, ciphers: CIPHER, ALPNProtocols: [protocol] };
      const secure = connectSecurely({ socket, ...options });
      socket = secure;
      if (receive) readIntoSharedBuffer(secure, callback);
      await once(secure, 'secureConnect', { signal });
      if (protocol === 'h2' && secure.alpnProtocol !== protocol) throw new Error('HTTP/2 was not agreed');
    }
  } catch (error) {
    socket.destroy();
    throw error;
  }
  return receive ? socket.on('data', receive) : socket;
}

/**
 * What `onread` does, which Node ignores for TLS over an open socket. It saves a third of the CPU per byte, and without
 * it nginx sends as fast as we receive. If Node's internals have changed, reads go the usual way.
 */
function readIntoSharedBuffer(socket: TLSSocket, callback: (length: number) => boolean): void {
  const { _handle: handle } = socket as { _handle?: { useUserBuffer?(buffer: Buffer): void } };
  const [bufferSlot, callbackSlot] = ['kBuffer', 'kBufferCb'].map((name) =>
    Object.getOwnPropertySymbols(socket).find(({ description }) => description === name),
  );
  if (!handle?.useUserBuffer || !bufferSlot || !callbackSlot) return;
  Object.assign(socket, { [bufferSlot]: sharedBuffer, [callbackSlot]: callback });
  handle.useUserBuffer(sharedBuffer);
}

function openTunnel(socket: Socket, authority: string): Promise<void> {
  return new Promise((resolve, reject) => {
    let head = '';
    const timer = setTimeout(() => reject(new Error('CONNECT was not answered')), 30_000).unref();
    const read = (chunk: Buffer): void => {
      head += chunk.toString('latin1');
      if (!head.includes('\r\n\r\n')) return;
      clearTimeout(timer);
      socket.off('data', read);
      if (/^HTTP\/1\.. 200/.test(head)) resolve();
      else reject(new Error(`CONNECT gave ${head.split('\r\n')[0]}`));
    };
    socket.on('data', read).on('error', reject);
    socket.once('close', () => reject(new Error('the proxy closed the connection during CONNECT')));
    socket.write(`CONNECT ${authority} HTTP/1.1\r\nHost: ${authority}\r\n\r\n`);
  });
}
