import { STATUS_CODES } from 'node:http';
import { Readable } from 'node:stream';
import type { Sink } from '../../copier/contract';
import { FIELD_VALUE, Fields } from '../../http/fields';
import { hasContent, ResponseHead } from '../../policy/caching/response';

/** These describe a body that a filter does not change. */
const FRAMING = ['content-length', 'content-range', 'content-encoding'];

export function headersOf(fields: Fields): Headers {
  return new Headers(fields.pairs());
}

export function fieldsOf(headers: Headers): Fields {
  const lines = [...headers].flat();
  // Headers lets control characters through.
  if (!lines.every((text) => FIELD_VALUE.test(text)))
    throw new TypeError('A header value has a control character in it.');
  return new Fields(lines);
}

/** The fields after a filter has had their Headers. Those it left alone keep their order and letter case. */
export function editedFields(original: Fields, headers: Headers): Fields {
  const before = headersOf(original);
  const isUnchanged = (name: string): boolean => FRAMING.includes(name) || before.get(name) === headers.get(name);
  return original.filter(isUnchanged).overlaidWith(
    fieldsOf(headers)
      .endToEnd()
      .filter((name) => !isUnchanged(name)),
  );
}

/** Sends a Response that a filter made. */
export function sendResponse(response: Response, method: string, sink: Sink, now: number): void {
  const { status, statusText, body } = response;
  if (status < 200) throw new TypeError('A filter answered with a network error.');
  // A Response that came from fetch has a decoded body under the fields of the encoded one.
  const untrue = ['content-length', ...(response.url ? ['content-encoding'] : [])];
  const fields = fieldsOf(response.headers)
    .endToEnd()
    .without(...untrue);
  const stream = body && hasContent(method, status) ? Readable.from(body, { objectMode: false }) : Readable.from([]);
  let offset = 0;
  sink.start({ abort: () => stream.destroy(), pause: () => stream.pause(), resume: () => stream.resume() });
  sink.head(new ResponseHead(status, statusText || (STATUS_CODES[status] ?? ''), fields, now));
  stream.on('data', (bytes: Buffer) => sink.chunk(bytes, (offset += bytes.length) - bytes.length));
  stream.on('end', () => sink.done()).on('error', (error) => sink.problem(error));
}
