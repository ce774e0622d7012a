import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { Source } from '../copier/contract';
import { Copier } from '../copier/copier';
import { Fields } from '../http/fields';
import { ResponseHead } from '../policy/caching/response';
import { continuingFields, isPartOf, strongValidator } from '../policy/caching/validation';
import { fieldsOf, headersOf } from '../proxy/filters/web';
import { createClient } from './client';
import { Destination, urlOf } from './copy-destination';
import { decodersFor } from '../http/content-coding';
import { StatusError } from './errors';
import type { Client, CopyDestination, CopyOptions, CopyResult } from './types';

interface Opened {
  readonly head: ResponseHead;
  readonly stream: Readable;
}

/**
 * Reads a URL, file or stream once and writes it to every destination at once, at the pace of the slowest. It
 * resolves to a result per destination: one that fails does not stop the others.
 */
export async function copy(
  source: string | URL | Readable,
  destinations: readonly CopyDestination[],
  options: CopyOptions = {},
): Promise<CopyResult[]> {
  const { client = createClient(), signal, onProgress } = options;
  const targets = destinations.map(
    (destination, index) =>
      new Destination(destination, client, signal, (bytes, total) => onProgress?.({ index, bytes, total })),
  );
  const asked = Fields.of({ 'Accept-Encoding': 'identity' }).overlaidWith(Fields.of({ ...options.headers }));
  const open = async (fields: Fields): Promise<Opened> =>
    source instanceof Readable
      ? { head: new ResponseHead(200, 'OK', Fields.none, 0), stream: source }
      : fetchSource(client, source, fields, signal);
  try {
    await pump(await open(asked), targets, signal, (start, validator) =>
      open(continuingFields(asked, { start, end: Infinity }, validator)),
    );
  } catch (error) {
    for (const target of targets) target.problem(error as Error);
  }
  const results = await Promise.all(targets.map(({ result }) => result));
  if (!options.client) await client.close();
  return results;
}

async function pump(
  first: Opened,
  targets: readonly Destination[],
  signal: AbortSignal | undefined,
  reopen: (start: number, validator: string) => Promise<Opened>,
): Promise<void> {
  let { stream } = first;
  let isWanted = true;
  const source: Source = {
    pause: () => stream.pause(),
    resume: () => stream.resume(),
    abort: () => void ((isWanted = false), stream.destroy()),
    supply: () => undefined,
  };
  const copier = new Copier(source);
  const sinks = targets.flatMap((target) => {
    try {
      return target.sinkFor(first.head);
    } catch (error) {
      target.problem(error as Error);
      return [];
    }
  });
  if (sinks.length === 0) return source.abort();
  for (const sink of sinks) copier.attach(sink, first.head);

  for (let start = 0, offset = 0; ;) {
    try {
      stream.on('data', (bytes: Buffer | string) => {
        const chunk = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes);
        copier.chunk(chunk, (offset += chunk.length) - chunk.length);
      });
      await finished(stream, { signal, writable: false });
      if (offset !== (first.head.contentLength ?? offset))
        throw new Error('The source ended before its stated length.');
      return copier.done(offset);
    } catch (error) {
      stream.destroy();
      // A source that broke after making progress goes on from where the destinations stand, if it is unchanged.
      const validator = isWanted && !signal?.aborted && offset > start ? strongValidator(first.head) : undefined;
      start = offset = copier.resynchronise();
      const rest = validator === undefined ? undefined : await reopen(start, validator).catch(() => undefined);
      if (rest) stream = rest.stream;
      if (rest?.head.contentRange?.start === start && isPartOf(rest.head, first.head, first.head.contentLength))
        continue;
      stream.destroy();
      return copier.problem(error as Error);
    }
  }
}

async function fetchSource(
  client: Client,
  source: string | URL,
  fields: Fields,
  signal: AbortSignal | undefined,
): Promise<Opened> {
  const response = await client.fetch(urlOf(source), { headers: headersOf(fields), signal });
  if (!response.ok) {
    await response.body?.cancel();
    throw new StatusError(response);
  }
  const received = fieldsOf(response.headers);
  // fetch has undone the coding, so these no longer describe the bytes.
  const isDecoded = /^http/.test(response.url) && decodersFor(received)?.length;
  const described = isDecoded
    ? received.without('content-encoding', 'content-length', 'etag', 'last-modified')
    : received;
  return {
    head: new ResponseHead(response.status, response.statusText, described, Date.now()),
    stream: Readable.from(response.body ?? [], { objectMode: false }),
  };
}
