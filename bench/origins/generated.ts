import { createHash } from 'node:crypto';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { listen } from '../harness/ports';
import type { Scope } from '../harness/scope';
import type { Origin, OriginOptions } from './contract';
import { bytesOf, CACHE_CONTROL, parsePath, tagOf } from './objects';

const CHUNK = 64 * 1024;

/** How one request is answered. By default it is at once and in full. */
export interface Conduct {
  /** Milliseconds before the head. */
  delay?: number;
  bytesPerSecond?: number;
  /** After this many bytes of the body, the connection is reset or falls silent. */
  fail?: { after: number; by: 'reset' | 'hang' };
  chunked?: boolean;
}

/**
 * An origin in this process that makes bodies as it sends them, with validators, ranges and faults on demand.
 * It answers an upload with the SHA-256 of what it received.
 */
export class GeneratedOrigin implements Origin {
  readonly name = 'node:http';
  port = 0;
  /** Body bytes handed to sockets. For an abandoned answer that includes what the kernel had buffered. */
  bytesSent = 0;
  conduct: (request: IncomingMessage, path: string) => Conduct = () => ({});
  /** Sees each request first, and returns the path of the object to send, or nothing if it has answered by itself. */
  route: (request: IncomingMessage, response: ServerResponse) => string | undefined = ({ url }) => url;
  private received = 0;
  private readonly versions = new Map<string, number>();
  private readonly server: Server;

  private constructor({ tls }: OriginOptions) {
    this.server = tls ? createSecureServer({ cert: tls.cert, key: tls.key }) : createServer();
    this.server.keepAliveTimeout = 600_000;
    this.server.on('request', (request: IncomingMessage, response: ServerResponse) => {
      this.received++;
      this.answer(request, response).catch(() => response.destroy());
    });
  }

  static async start(scope: Scope, options: OriginOptions = {}): Promise<GeneratedOrigin> {
    const origin = new GeneratedOrigin(options);
    origin.port = await listen(origin.server);
    scope.defer(() => origin.server.close().closeAllConnections());
    return origin;
  }

  requests(): Promise<number> {
    return Promise.resolve(this.received);
  }

  versionOf(path: string): number {
    return this.versions.get(path) ?? 1;
  }

  change(path: string): void {
    this.versions.set(path, this.versionOf(path) + 1);
  }

  dropConnections(): void {
    this.server.closeAllConnections();
  }

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const path = this.route(request, response);
    if (path === undefined) return;
    const object = parsePath(path);
    if (!object) return void response.writeHead(404).end();
    if (request.method === 'POST') return acknowledge(request, response);
    const conduct = this.conduct(request, path);
    if (conduct.delay) await sleep(conduct.delay);

    const version = this.versionOf(path);
    const tag = tagOf(version);
    response.setHeader('ETag', tag);
    if (!response.hasHeader('Cache-Control')) response.setHeader('Cache-Control', CACHE_CONTROL[object.kind]);
    if (request.headers['if-none-match']?.includes(tag)) return void response.writeHead(304).end();
    response.setHeader('Content-Type', 'application/octet-stream').setHeader('Accept-Ranges', 'bytes');

    const range = (request.headers['if-range'] ?? tag) === tag ? rangeIn(request, object.size) : undefined;
    const [start, end] = range ?? [0, object.size];
    if (range) response.setHeader('Content-Range', `bytes ${start}-${end - 1}/${object.size}`).statusCode = 206;
    if (!conduct.chunked) response.setHeader('Content-Length', end - start);
    if (request.method === 'HEAD') return void response.end();

    const stop = Math.min(end, start + (conduct.fail?.after ?? Infinity));
    const began = performance.now();
    for (let offset = start; offset < stop && !response.destroyed; offset += CHUNK) {
      const early =
        conduct.bytesPerSecond && (1000 * (offset - start)) / conduct.bytesPerSecond + began - performance.now();
      if (early && early > 1) await sleep(early);
      const chunk = bytesOf(path, version, offset, Math.min(stop, offset + CHUNK));
      this.bytesSent += chunk.length;
      await send(response, chunk);
    }
    if (stop === end) response.end();
    else if (conduct.fail?.by === 'reset') request.socket.resetAndDestroy();
  }
}

/** Only the two forms that caches send. For any other the whole body is a right answer. */
function rangeIn({ headers }: IncomingMessage, size: number): [start: number, end: number] | undefined {
  const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range ?? '') ?? [];
  if (!first || Number(first) >= size) return undefined;
  return [Number(first), last ? Math.min(size, Number(last) + 1) : size];
}

function send(response: ServerResponse, chunk: Buffer): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      response.off('close', done);
      // Writes that the kernel takes at once would otherwise keep the clients in this process from running.
      setImmediate(resolve);
    };
    response.on('close', done).write(chunk, done);
  });
}

async function acknowledge(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const hash = createHash('sha256');
  await pipeline(request, hash);
  response.end(hash.digest('hex'));
}
