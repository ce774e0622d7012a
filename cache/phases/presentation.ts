import { randomBytes } from 'node:crypto';
import { STATUS_CODES } from 'node:http';
import type { FlowControl, Sink } from '../../copier/contract';
import { Fields } from '../../http/fields';
import { answerFor } from '../../policy/caching/preconditions';
import type { ByteRange } from '../../http/range-set';
import { formatContentRange } from '../../http/ranges';
import { hasContent, ResponseHead } from '../../policy/caching/response';
import { OF_ONE_PART } from '../../policy/caching/validation';
import type { CacheRequest } from '../contract';

/** What a client gets of a stored response. */
export interface Presentation {
  readonly head: ResponseHead;
  /** The parts of the body to send, in order. */
  readonly ranges: readonly ByteRange[];
  /** Wraps the client's sink if the parts need framing. It is attached for the first range. */
  frame?(sink: Sink): Sink<FlowControl>;
}

/** RFC 9110 §15.4.5: a 304 leaves out what describes the content. */
const OF_CONTENT = /^content-(?!location$|security)/;

/** Applies the request's preconditions and ranges. `fields` are the stored ones as this client may see them. */
export function present(request: CacheRequest, stored: ResponseHead, fields: Fields): Presentation {
  const answer = answerFor(request.method, request.head, stored, request.ruling);
  const length = stored.contentLength;
  const headOf = (status: number, own: Fields): ResponseHead =>
    new ResponseHead(status, STATUS_CODES[status]!, own, stored.receivedAt, stored.provenance);
  // Without the freshness fields, so that no cache further down keeps the refusal in the resource's place.
  const refusal = (): Fields => fields.filter((name) => name === 'date' || name === 'etag').plus('Content-Length', '0');

  switch (answer.kind) {
    case 'whole': {
      const sendsBody = hasContent(request.method, stored.status) && length !== 0;
      return { head: stored.withFields(fields), ranges: sendsBody ? [{ start: 0, end: length ?? Infinity }] : [] };
    }
    case 'not-modified':
      return {
        head: headOf(
          304,
          fields.filter((name) => !OF_CONTENT.test(name)),
        ),
        ranges: [],
      };
    case 'precondition-failed':
      return { head: headOf(412, refusal()), ranges: [] };
    case 'unsatisfiable':
      return { head: headOf(416, refusal().plus('Content-Range', `bytes */${length}`)), ranges: [] };
    case 'ranges': {
      const { ranges } = answer;
      const shared = fields.without(...OF_ONE_PART);
      const total = ranges.reduce((sum, { start, end }) => sum + end - start, 0);
      if (ranges.length === 1) {
        const single = shared.plus('Content-Range', formatContentRange(ranges[0]!, length!));
        return { head: headOf(206, single.with('Content-Length', String(total))), ranges };
      }
      const boundary = randomBytes(16).toString('hex');
      const delimiters = delimitersFor(boundary, ranges, length!, fields.get('content-type'));
      const multipart = shared
        .with('Content-Type', `multipart/byteranges; boundary=${boundary}`)
        .with('Content-Length', String(delimiters.reduce((sum, bytes) => sum + bytes.length, total)));
      return { head: headOf(206, multipart), ranges, frame: (sink) => new Multipart(sink, ranges, delimiters) };
    }
  }
}

/** RFC 9110 §14.6: what goes before each part, and after the last. */
function delimitersFor(
  boundary: string,
  ranges: readonly ByteRange[],
  length: number,
  type: string | undefined,
): Buffer[] {
  const typed = type === undefined ? Fields.none : Fields.of({ 'Content-Type': type });
  const heads = ranges.map((range) => typed.plus('Content-Range', formatContentRange(range, length)).toString());
  const texts = [
    ...heads.map((head, index) => `${index ? '\r\n' : ''}--${boundary}\r\n${head}\r\n`),
    `\r\n--${boundary}--\r\n`,
  ];
  return texts.map((text) => Buffer.from(text, 'latin1'));
}

/** Frames several ranges as multipart/byteranges, asking the copier for each in turn. */
class Multipart implements Sink<FlowControl> {
  private control!: FlowControl;
  private part = 0;
  private sent = 0;

  constructor(
    private readonly sink: Sink,
    private readonly ranges: readonly ByteRange[],
    private readonly delimiters: readonly Buffer[],
  ) {}

  start(control: FlowControl): void {
    this.control = control;
    this.sink.start(control);
  }

  head(head: ResponseHead): void {
    this.sink.head(head);
    this.send(this.delimiters[0]!);
  }

  chunk(bytes: Buffer, offset: number): void {
    this.send(bytes);
    if (offset + bytes.length < this.ranges[this.part]!.end) return;
    this.send(this.delimiters[++this.part]!);
    const next = this.ranges[this.part];
    if (next) this.control.resend(next);
  }

  done(): void {
    this.sink.done();
  }

  problem(error: Error): void {
    this.sink.problem(error);
  }

  private send(bytes: Buffer): void {
    this.sent += bytes.length;
    this.sink.chunk(bytes, this.sent - bytes.length);
  }
}
