import type { Socket } from 'node:net';
import { quantile } from '../harness/statistics';
import type { Framer, Load, Progress, Tally } from './contract';
import { Http2Framer } from './http2';
import { openConnection, requestText, type Route } from './route';

// A load generator for what wrk cannot do: CONNECT, and an exact number of requests. It counts bodies without reading them.

const SILENCE_LIMIT = 60_000;

/** Only a 200 with a Content-Length is a right one. */
class Http1Framer implements Framer {
  private head = '';
  private remaining = 0;

  constructor(
    private readonly route: Route,
    private readonly fields: readonly string[] | undefined,
  ) {}

  request(path: string): string {
    return requestText(this.route, path, this.fields);
  }

  take(chunk: Buffer): Progress {
    if (this.remaining > 0) {
      this.remaining -= chunk.length;
    } else {
      const seen = this.head.length;
      this.head += chunk.toString('latin1', 0, 4096);
      const end = this.head.indexOf('\r\n\r\n');
      if (end < 0) return chunk.length > 4096 ? 'wrong' : 'more';
      const length = /^HTTP\/1\.1 200 .*?\r\ncontent-length: *(\d+)/is.exec(this.head.slice(0, end))?.[1];
      if (!length) return 'wrong';
      this.remaining = end + 4 + Number(length) - seen - chunk.length;
      this.head = '';
    }
    if (this.remaining < 0) return 'wrong';
    return this.remaining === 0 ? 'done' : 'more';
  }
}

/** Asks for the paths that `next` gives until it gives none. Connecting and shaking hands are not timed. */
async function drive(
  route: Route,
  fields: readonly string[] | undefined,
  connections: number,
  next: () => string | undefined,
  onStart?: () => void,
): Promise<Tally> {
  const latencies: number[] = [];
  let bytes = 0;
  let errors = 0;

  async function prepare(): Promise<() => Promise<void>> {
    const write = (bytes: string): void => void socket.write(bytes, 'latin1');
    const framer = route.httpVersion === '2' ? new Http2Framer(route, write) : new Http1Framer(route, fields);
    let sentAt = 0;
    let isFinished = false;
    const send = (): void => {
      const path = next();
      isFinished = path === undefined;
      sentAt = performance.now();
      if (path === undefined) socket.destroy();
      else write(framer.request(path));
    };
    const socket: Socket = await openConnection(route, (chunk) => {
      bytes += chunk.length;
      const state = framer.take(chunk);
      if (state === 'wrong') socket.destroy();
      if (state !== 'done') return;
      latencies.push(performance.now() - sentAt);
      send();
    });
    socket.on('error', () => {}).setTimeout(SILENCE_LIMIT, () => socket.destroy());
    const closed = new Promise((resolve) => socket.once('close', resolve));
    return async () => {
      send();
      await closed;
      if (!isFinished) errors++;
    };
  }

  const starters = await Promise.all(Array.from({ length: connections }, prepare));
  onStart?.();
  const began = performance.now();
  await Promise.all(starters.map((start) => start()));
  const seconds = (performance.now() - began) / 1000;
  const [p50Ms, p99Ms] = [quantile(latencies, 0.5), quantile(latencies, 0.99)];
  return { requests: latencies.length, seconds, bytes, errors, p50Ms, p99Ms };
}

export function runSockets({ route, paths, connections, seconds, fields, onStart }: Load): Promise<Tally> {
  let sent = 0;
  let deadline = 0;
  const next = (): string | undefined => (performance.now() < deadline ? paths[sent++ % paths.length] : undefined);
  return drive(route, fields, connections, next, () => {
    onStart?.();
    deadline = performance.now() + seconds * 1000;
  });
}

/** Asks for each path once, and throws unless all were answered. */
export async function fill(route: Route, paths: readonly string[], fields?: readonly string[]): Promise<Tally> {
  let sent = 0;
  const tally = await drive(route, fields, Math.min(32, paths.length), () => paths[sent++]);
  if (tally.requests < paths.length) throw new Error(`only ${tally.requests} of ${paths.length} URLs gave a 200`);
  return tally;
}
