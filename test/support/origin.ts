import { createCipheriv, createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { afterTest } from './cleanup';

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** Bytes that differ at every offset and for every seed. */
export function content(length, seed = 'a') {
  const key = createHash('md5').update(String(seed)).digest();
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

export async function listening(server, host = '127.0.0.1') {
  const sockets = new Set();
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
  });
  await once(server.listen(0, host), 'listening');
  const stop = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  afterTest(stop);
  const { port } = server.address();
  return { port, authority: `${host.includes(':') ? `[${host}]` : host}:${port}`, sockets, stop };
}

/** An origin that does what the test last told it to, and remembers what it was asked. */
export async function startOrigin({ host, tls, isHttp2 = false, now = Date.now } = {}) {
  let handler = (request, response) => response.writeHead(404).end();
  const onRequest = (request, response) => {
    origin.requests.push(request);
    response.setHeader('Date', new Date(now()).toUTCString());
    handler(request, response);
  };
  const options = { maxHeaderSize: 256 * KiB, keepAliveTimeout: 60_000 };
  const createSecure = isHttp2 ? http2.createSecureServer : https.createServer;
  const server = tls ? createSecure({ ...options, ...tls }, onRequest) : http.createServer(options, onRequest);
  const bound = await listening(server, host);
  const origin = {
    ...bound,
    server,
    url: `${tls ? 'https' : 'http'}://${bound.authority}`,
    requests: [],
    connections: 0,
    bytesSent: 0,
    get lastRequest() {
      return origin.requests.at(-1);
    },
    handles(next) {
      handler = next;
    },
    /** `replies([status], [fields], [body])` */
    replies(...parts) {
      const [status, fields = {}, body = ''] = typeof parts[0] === 'number' ? parts : [200, ...parts];
      const length = status === 204 || status === 304 ? {} : { 'content-length': Buffer.byteLength(body) };
      handler = (request, response) =>
        request.resume().on('end', () => response.writeHead(status, { ...length, ...fields }).end(body));
    },
    serves(body, options) {
      handler = file(origin, body, options);
    },
  };
  server.on('connection', () => origin.connections++);
  return origin;
}

/**
 * Serves a file with validation and single ranges. `pace(sent, request)` is awaited before each piece and may
 * return 'break' to drop the connection there.
 */
export function file(
  origin,
  body,
  { etag = '"v1"', fields = {}, pace, piece = 64 * KiB, ranges = true, chunked = false } = {},
) {
  return async (request, response) => {
    const head = { 'cache-control': 'max-age=3600', ...(etag && { etag }), ...fields };
    if (etag && request.headers['if-none-match'] === etag) return response.writeHead(304, head).end();
    const validator = etag ?? fields['last-modified'];
    const isCurrent = (request.headers['if-range'] ?? validator) === validator;
    const [, first, last] = (ranges && isCurrent && /^bytes=(\d*)-(\d*)$/.exec(request.headers.range ?? '')) || [];
    const start = first === undefined ? 0 : first === '' ? Math.max(0, body.length - Number(last)) : Number(first);
    const end = first && last ? Math.min(body.length, Number(last) + 1) : body.length;
    if (first && start >= end) return response.writeHead(416, { 'content-range': `bytes */${body.length}` }).end();
    if (first !== undefined) head['content-range'] = `bytes ${start}-${end - 1}/${body.length}`;
    if (ranges) head['accept-ranges'] = 'bytes';
    if (!chunked) head['content-length'] = end - start;
    response.writeHead(first === undefined ? 200 : 206, head).write(Buffer.alloc(0));
    for (let offset = start; offset < end && request.method !== 'HEAD'; offset += piece) {
      if ((await pace?.(offset - start, request)) === 'break') return request.socket.end();
      if (response.destroyed) return;
      const bytes = body.subarray(offset, Math.min(end, offset + piece));
      origin.bytesSent += bytes.length;
      await new Promise((resolve) => response.write(bytes, resolve));
    }
    response.end();
  };
}

/** An origin that speaks in bytes: `respond(head, socket, number)` is called for each request head. */
export async function startRawOrigin(respond) {
  const origin = { heads: [], received: '', connections: 0 };
  const server = net.createServer({ allowHalfOpen: true }, (socket) => {
    let pending = '';
    origin.connections++;
    socket.on('end', () => socket.end());
    socket.on('data', (bytes) => {
      origin.received += bytes.toString('latin1');
      pending += bytes.toString('latin1');
      for (let match; (match = /[A-Z-]+ \S+ HTTP\/1\.1\r\n[^]*?\r\n\r\n/.exec(pending));) {
        pending = pending.slice(match.index + match[0].length);
        const answer = respond(match[0], socket, origin.heads.push(match[0]));
        if (typeof answer === 'string') socket.write(answer, 'latin1');
      }
    });
  });
  const bound = await listening(server);
  return Object.assign(origin, bound, { url: `http://${bound.authority}` });
}

export const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok';
