import { Readable } from 'node:stream';
import type { Decision } from '../policy/decision';
import { Problem } from '../http/problem';
import type { ReloadMode } from '../policy/caching/request';
import type { Engine } from '../proxy/engine';
import { compileFilter } from '../proxy/filters/registry';
import { fieldsOf } from '../proxy/filters/web';
import { dispatch } from '../proxy/dispatch';
import { NetworkError } from './errors';
import { toResponse } from './responses';
import type { FetchInit, SchemeHandler } from './types';

const PRIORITIES = { high: 1, auto: 0, low: -1 };

/** One request as it goes out. A Blob can be sent again; a stream cannot. */
export interface Attempt {
  readonly url: URL;
  readonly method: string;
  readonly headers: Headers;
  readonly body: Blob | ReadableStream<Uint8Array> | null;
  readonly reload: ReloadMode;
  readonly signal: AbortSignal;
  readonly init: FetchInit;
}

export interface Answer {
  readonly response: Response;
  readonly decision: Decision;
}

export type Send = (attempt: Attempt) => Promise<Answer>;

export function isReplayable({ body }: Attempt): boolean {
  return !(body instanceof ReadableStream);
}

export function isHttp(url: URL): boolean {
  return url.protocol === 'http:' || url.protocol === 'https:';
}

/** Sends http and https through the pipeline, and any other scheme to its handler. */
export function sending(engine: () => Promise<Engine>, schemes: Readonly<Record<string, SchemeHandler>>): Send {
  return async (attempt) => {
    const { url, method, headers, body, signal } = attempt;
    if (isHttp(url)) return throughCache(await engine(), attempt);
    const scheme = url.protocol.slice(0, -1);
    if (!Object.hasOwn(schemes, scheme)) throw new TypeError(`No handler is registered for the scheme "${scheme}".`);
    const response = await schemes[scheme]!(new Request(url, { method, headers, body, signal, duplex: 'half' }));
    return { response, decision: { result: 'local', reason: 'generated' } };
  };
}

async function throughCache(
  engine: Engine,
  { url, method, headers, body, reload, signal, init }: Attempt,
): Promise<Answer> {
  const stated = body instanceof ReadableStream ? (headers.get('content-length') ?? undefined) : undefined;
  const length = body instanceof Blob ? body.size : stated === undefined ? undefined : Number(stated);
  const plain = fieldsOf(headers).without('content-length', 'transfer-encoding');
  const fields = length === undefined ? plain : plain.plus('Content-Length', String(length));
  const stream =
    body && Readable.from(counted(body instanceof Blob ? body.stream() : body, length, init), { objectMode: false });
  const request = {
    method,
    url: url.href,
    fields,
    reload,
    signal,
    upload: stream ? { stream: stream.on('error', () => {}) } : undefined,
    priority: PRIORITIES[init.priority ?? 'auto'],
    filters: init.filters?.map(compileFilter),
  };
  try {
    const local = await dispatch(engine, request);
    // Whatever the origin has not taken by the end of its answer, it does not want.
    local.body.once('close', () => stream?.destroy());
    return { response: toResponse(local, method, init.onProgress), decision: local.decision };
  } catch (error) {
    stream?.destroy();
    throw error instanceof Problem ? new NetworkError(error) : error;
  }
}

/** More or fewer bytes than stated would corrupt the connection's next request, or leave the origin waiting. */
async function* counted(
  chunks: AsyncIterable<Uint8Array>,
  total: number | undefined,
  { onProgress }: FetchInit,
): AsyncGenerator<Uint8Array> {
  let bytes = 0;
  for await (const chunk of chunks) {
    bytes += Buffer.byteLength(chunk);
    if (bytes > (total ?? Infinity)) break;
    yield chunk;
    onProgress?.({ direction: 'upload', bytes, total });
  }
  if (bytes !== (total ?? bytes)) throw new Error(`the body does not have the ${total} bytes that Content-Length says`);
}
