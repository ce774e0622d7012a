import { pipeline, type Readable } from 'node:stream';
import type { Decision } from '../policy/decision';
import { Problem } from '../http/problem';
import { hasContent } from '../policy/caching/response';
import { parseResponseControl } from '../policy/caching/response-control';
import { fieldsOf, headersOf } from '../proxy/filters/web';
import { decodersFor } from '../http/content-coding';
import type { LocalResponse } from '../proxy/dispatch';
import { NetworkError } from './errors';
import type { CachedResponse, FetchInit } from './types';

/** A standard Response, decoded as fetch decodes. Progress counts the bytes as they came. */
export function toResponse(
  { head, body }: LocalResponse,
  method: string,
  onProgress: FetchInit['onProgress'],
): Response {
  const { status, statusText, fields, contentLength: total } = head;
  const init = { status: Math.min(status, 599), statusText, headers: headersOf(fields) };
  if (!hasContent(method, status) || status === 205) {
    body.resume();
    return new Response(null, init);
  }
  const decoders = status === 206 || total === 0 ? [] : (decodersFor(fields) ?? []);
  const decoded = decoders.reduce<Readable>((from, to) => pipeline(from, to, () => {}), body);
  let bytes = 0;
  if (onProgress) {
    // A listener alone would set the stream flowing before anyone reads it.
    if (decoders.length === 0) body.pause();
    body.on('data', (chunk: Buffer) => onProgress({ direction: 'download', bytes: (bytes += chunk.length), total }));
  }
  return new Response(webStream(decoded), init);
}

/** Node 20's `Readable.toWeb` counts its buffer in chunks as if they were bytes, and so reads far ahead. */
export function webStream(stream: Readable): ReadableStream<Uint8Array> {
  const chunks = stream[Symbol.asyncIterator]() as AsyncIterator<Buffer>;
  stream.on('error', () => {});
  return new ReadableStream({
    async pull(controller) {
      const next = await chunks
        .next()
        .catch((error: Error) => Promise.reject(error instanceof Problem ? new NetworkError(error) : error));
      // A copy: the bytes may be the cache's own, and the reader is free to change what it gets.
      if (next.done) controller.close();
      else controller.enqueue(new Uint8Array(next.value));
    },
    cancel: () => void stream.destroy(),
  });
}

/** Adds what the Response constructor cannot be told, to the response and to its clones. */
export function describe(response: Response, url: URL, redirected: boolean, decision: Decision): CachedResponse {
  return Object.defineProperties(response, {
    url: { value: url.href.replace(/#.*/s, ''), configurable: true },
    redirected: { value: redirected, configurable: true },
    decision: { value: { ...decision }, configurable: true },
    cacheControl: { value: parseResponseControl(fieldsOf(response.headers), Date.now()), configurable: true },
    clone: {
      value: () => describe(Response.prototype.clone.call(response), url, redirected, decision),
      configurable: true,
    },
  }) as CachedResponse;
}
