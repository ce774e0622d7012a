import { addAbortSignal, Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import type { Reply } from '../../cache/contract';
import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import { Valve } from '../../copier/valve';
import { Fields } from '../../http/fields';
import { formatHttpDate } from '../../http/date';
import { type Provenance, ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { NotUnderstood } from './wire/packets';

// Between the sinks of the cache and the streams that child processes need.

/** A response that is coming in. Read its body to the end, or destroy it. */
export interface Incoming {
  readonly head: ResponseHead;
  readonly body: Readable;
}

export interface Outgoing {
  readonly head: ResponseHead;
  readonly body: AsyncIterable<Buffer> | Iterable<Buffer>;
  /** Asked at the end: why the body must not be stored. */
  doubt?(): string | undefined;
}

export function okHead(fields: Record<string, string>, now: number, provenance?: Provenance): ResponseHead {
  return new ResponseHead(200, 'OK', Fields.of({ Date: formatHttpDate(now), ...fields }), now, provenance);
}

/** Resolves with the response that `send` directs to the reply that it is given. */
export function receive(send: (reply: Reply) => void, signal: AbortSignal): Promise<Incoming> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    let flow: Flow = NO_FLOW;
    let isOver = false;
    const body = new Readable({
      read: () => flow.resume(),
      destroy(error, done) {
        if (!isOver) flow.abort();
        done(error);
      },
    });
    addAbortSignal(signal, body).on('error', reject);
    send({
      get isOpen() {
        return !isOver && !body.destroyed;
      },
      decide() {},
      whole: () => false,
      start: (next) => (body.destroyed ? next.abort() : (flow = next)),
      head: (head) => resolve({ head, body }),
      chunk: (bytes) => body.push(bytes) || flow.pause(),
      done: () => ((isOver = true), body.push(null)),
      problem: (error) => ((isOver = true), body.destroy(error)),
    });
  });
}

/** Sends what `work` comes up with. Undefined means that it has left the sink to someone else. */
export function respond(sink: Sink, work: (signal: AbortSignal) => Promise<Outgoing | undefined>): void {
  const valve = new Valve();
  const leaving = new AbortController();
  const abort = (): void => (valve.abort(), leaving.abort());
  const send = async (): Promise<void> => {
    const response = await work(leaving.signal);
    if (!response || valve.isShut) return;
    sink.head(response.head);
    let offset = 0;
    for await (const bytes of response.body) {
      await valve.opened;
      if (valve.isShut) return;
      if (bytes.length > 0) sink.chunk(bytes, (offset += bytes.length) - bytes.length);
    }
    if (!valve.isShut) sink.done(undefined, response.doubt?.());
  };
  sink.start({ abort, pause: () => valve.pause(), resume: () => valve.resume() });
  send().catch((error: Error) => {
    if (!valve.isShut) sink.problem(error);
    abort();
  });
}

/** A response to a client, with what to say of it in the log. */
export interface Answer extends Outgoing {
  readonly decision: Decision;
}

/** Reads until `isEnough` says so or the stream ends, and leaves the rest in it. */
export async function readUntil(stream: Readable, isEnough: (chunk: Buffer) => boolean): Promise<Beginning> {
  const chunks: Buffer[] = [];
  for await (const chunk of stream.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    chunks.push(chunk);
    if (isEnough(chunk)) return { chunks, rest: stream };
  }
  return { chunks };
}

export interface Beginning {
  readonly chunks: readonly Buffer[];
  /** Absent if the chunks are all there is. */
  readonly rest?: Readable;
}

export function readUpTo(stream: Readable, limit: number): Promise<Beginning> {
  let size = 0;
  return readUntil(stream, (chunk) => (size += chunk.length) > limit);
}

export async function* rejoined({ chunks, rest }: Beginning): AsyncGenerator<Buffer> {
  yield* chunks;
  if (rest) yield* rest as AsyncIterable<Buffer>;
}

/** The content of a request. git compresses one that is long. */
export function decoded(content: Buffer, fields: Fields, limit: number): Buffer {
  try {
    return fields.has('content-encoding') ? gunzipSync(content, { maxOutputLength: limit }) : content;
  } catch {
    throw new NotUnderstood('It is too large, or its content coding is not gzip.');
  }
}
