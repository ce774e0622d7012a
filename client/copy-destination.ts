import { PassThrough, type Transform, Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { pathToFileURL } from 'node:url';
import { createGunzip, createGzip } from 'node:zlib';
import { type Flow, NO_FLOW, type Sink } from '../copier/contract';
import { Conversion } from '../copier/conversion';
import type { Fields } from '../http/fields';
import type { ResponseHead } from '../policy/caching/response';
import { StatusError } from './errors';
import { webStream } from './responses';
import type { Client, CopyDestination, CopyResult } from './types';

type Plan = Exclude<CopyDestination, string | URL | Writable>;

/** Text with a scheme is a URL, and anything else a path. One letter is a Windows drive. */
export function urlOf(place: string | URL): URL {
  return typeof place !== 'string' || /^[a-z][a-z\d+.-]+:\/\/|^(?:data|file):/i.test(place)
    ? new URL(place)
    : pathToFileURL(place);
}

/** One destination of a copy: a sink for the copier, and the promise of how it went. */
export class Destination implements Sink {
  readonly result: Promise<CopyResult>;
  private readonly plan: Plan;
  private settle!: (result: CopyResult) => void;
  private flow: Flow = NO_FLOW;
  private output: Writable | undefined;
  private bytes = 0;
  private total: number | undefined;
  private failure: Error | undefined;

  constructor(
    destination: CopyDestination,
    private readonly client: Client,
    private readonly signal: AbortSignal | undefined,
    private readonly onProgress: (bytes: number, total: number | undefined) => void,
  ) {
    this.plan = typeof destination === 'object' && 'to' in destination ? destination : { to: destination };
    this.result = new Promise((resolve) => (this.settle = resolve));
  }

  /** What to attach to the copier: this, behind its conversion if it has one. Throws if the source forbids that. */
  sinkFor(source: ResponseHead): Sink {
    const { convert } = this.plan;
    if (convert === undefined) return this;
    if (source.control.noTransform) throw new Error('The source says no-transform, so it may not be converted.');
    const conversions: Record<string, [() => Transform, (fields: Fields) => Fields]> = {
      gzip: [createGzip, (fields) => fields.plus('Content-Encoding', 'gzip')],
      gunzip: [
        createGunzip,
        (fields) => (/gzip/.test(source.mediaType) ? fields.with('Content-Type', 'application/octet-stream') : fields),
      ],
    };
    const [create, convertFields] = typeof convert === 'function' ? [convert] : (conversions[convert] ?? []);
    if (!create) throw new TypeError('convert: expected "gzip", "gunzip" or a function that returns a Transform');
    return new Conversion(this, create(), convertFields);
  }

  start(flow: Flow): void {
    this.flow = flow;
  }

  head({ fields, contentLength }: ResponseHead): void {
    const { to } = this.plan;
    this.total = contentLength;
    const output = (this.output = to instanceof Writable ? to : new PassThrough());
    output.on('drain', () => this.flow.resume());
    const writing =
      to instanceof Writable ? finished(to, { readable: false }) : this.upload(to, fields, output as PassThrough);
    writing.then(
      (status) => this.end({ ok: true, bytes: this.bytes, ...(status && { status }) }),
      (error: Error) =>
        this.end({
          ok: false,
          bytes: this.bytes,
          error: this.failure ?? error,
          ...(error instanceof StatusError && { status: error.status }),
        }),
    );
  }

  chunk(bytes: Buffer): void {
    this.bytes += bytes.length;
    if (!this.output!.write(bytes)) this.flow.pause();
    this.onProgress(this.bytes, this.total);
  }

  done(): void {
    this.output!.end();
  }

  /** The destination is broken off rather than ended, so that it does not take a part for the whole. */
  problem(error: Error): void {
    this.failure = error;
    if (this.output) this.output.destroy(error);
    else this.end({ ok: false, bytes: 0, error });
  }

  private async upload(to: string | URL, fields: Fields, content: PassThrough): Promise<number> {
    const { method = 'PUT', precondition = 'none' } = this.plan;
    const headers = new Headers(
      fields.pairs().filter(([name]) => /^content-(?:type|length|encoding|language)$/i.test(name)),
    );
    const body = webStream(content);
    for (const [name, value] of Object.entries(this.plan.headers ?? {})) headers.set(name, value);
    const response = await this.client.fetch(urlOf(to), {
      method,
      headers,
      body,
      precondition,
      signal: this.signal,
      redirect: 'manual',
    });
    // After a success the origin may still be reading, and its answer ends when it has.
    await (response.ok ? response.body?.pipeTo(new WritableStream()) : response.body?.cancel());
    if (!response.ok && !(method === 'POST' && response.status === 303)) throw new StatusError(response);
    if (this.bytes !== this.total && !content.writableEnded)
      throw new StatusError(response, 'answered before it had taken everything');
    return response.status;
  }

  private end(result: CopyResult): void {
    this.flow.abort();
    this.settle(result);
  }
}
