import type { Transform } from 'node:stream';
import type { Fields } from '../http/fields';
import type { ResponseHead } from '../policy/caching/response';
import { type Flow, NO_FLOW, type Sink } from './contract';

/**
 * Stands between a source and one sink and passes the body through a Transform. The sink sees the converted bytes
 * and their offsets, and a head without the fields that described the original bytes.
 */
export class Conversion implements Sink {
  private source: Flow = NO_FLOW;
  private offset = 0;
  private trailers: Fields | undefined;
  private ended = false;

  constructor(
    private readonly sink: Sink,
    private readonly transform: Transform,
    private readonly convertFields: (fields: Fields) => Fields = (fields) => fields,
  ) {
    transform.on('data', (bytes: Buffer) => this.forward(bytes));
    transform.on('drain', () => this.source.resume());
    transform.on('end', () => this.end() && sink.done(this.trailers));
    transform.on('error', (error) => this.problem(error));
  }

  start(source: Flow): void {
    this.source = source;
    this.sink.start({
      abort: () => this.end(),
      pause: () => this.transform.pause(),
      resume: () => this.transform.resume(),
    });
  }

  head(head: ResponseHead): void {
    const fields = head.fields.without('content-length', 'content-md5', 'content-digest', 'etag');
    this.sink.head(head.withFields(this.convertFields(fields)));
  }

  chunk(bytes: Buffer): void {
    if (!this.transform.write(bytes)) this.source.pause();
  }

  done(trailers?: Fields): void {
    this.trailers = trailers;
    this.transform.end();
  }

  problem(error: Error): void {
    if (this.end()) this.sink.problem(error);
  }

  private forward(bytes: Buffer): void {
    if (this.ended) return;
    const offset = this.offset;
    this.offset += bytes.length;
    try {
      this.sink.chunk(bytes, offset);
    } catch (error) {
      this.problem(error as Error);
    }
  }

  private end(): boolean {
    if (this.ended) return false;
    this.ended = true;
    this.transform.destroy();
    this.source.abort();
    return true;
  }
}
