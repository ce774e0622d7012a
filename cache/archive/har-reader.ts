import * as z from 'zod';
import { FIELD_NAME, FIELD_VALUE, Fields } from '../../http/fields';
import { ResponseHead } from '../../policy/caching/response';
import type { Capture, Skipped } from './capture';

const headers = z.array(z.object({ name: z.string(), value: z.string() }));
const entryShape = z.object({
  startedDateTime: z.string().refine((text) => !Number.isNaN(Date.parse(text))),
  request: z.object({ method: z.string(), url: z.string(), headers, cookies: z.array(z.unknown()).optional() }),
  response: z.object({
    status: z.int().min(200).max(999),
    statusText: z.string().regex(FIELD_VALUE).catch(''),
    headers,
    content: z.object({ size: z.number(), text: z.string().optional(), encoding: z.string().optional() }),
  }),
});

/** The exchanges in a HAR 1.2 document whose bodies can be restored byte for byte. */
export function* readHar(text: string): Generator<Capture | Skipped> {
  const entries = (JSON.parse(text) as { log?: { entries?: unknown } } | null)?.log?.entries;
  if (!Array.isArray(entries)) throw new Error('it is JSON, but has no log.entries as a HAR file does');
  for (const entry of entries) {
    const parsed = entryShape.safeParse(entry);
    yield parsed.success ? captureOf(parsed.data) : { skipped: 'malformed or unanswered' };
  }
}

function captureOf({ startedDateTime, request, response }: z.output<typeof entryShape>): Capture | Skipped {
  const [asked, received] = [fieldsOf(request.headers), fieldsOf(response.headers)];
  if (!asked || !received) return { skipped: 'malformed or unanswered' };
  if (request.cookies?.length && !asked.has('cookie')) return { skipped: 'credentials' };
  const { size, text = '', encoding } = response.content;
  const body = Buffer.from(text, encoding === 'base64' ? 'base64' : 'utf8');
  // Browsers leave out large bodies, and turn text into UTF-8 whatever it was.
  const isEncoded = received.has('content-encoding');
  const stated = isEncoded ? size : Number(received.get('content-length') ?? size);
  if (body.length !== size || body.length !== stated || (encoding !== 'base64' && text.includes('\uFFFD'))) {
    return { skipped: 'body not recorded exactly' };
  }
  let fields = received.endToEnd().with('Content-Length', String(body.length));
  if (isEncoded) {
    // The body is recorded decoded, so it is no longer the bytes that the origin's tag and digests stand for.
    const tag = fields.get('etag');
    fields = fields.without('content-encoding', 'content-md5', 'content-digest', 'repr-digest', 'etag');
    fields = fields.plus('ETag', tag === undefined ? 'W/"decoded"' : tag.replace(/^"/, 'W/"'));
    if (response.status === 206) return { skipped: 'body not recorded exactly' };
  }
  const head = new ResponseHead(response.status, response.statusText, fields, Date.parse(startedDateTime));
  return { url: request.url, method: request.method, requestFields: asked, response: head, body: [body] };
}

/** Some browsers join the lines of a repeated field with line feeds. */
function fieldsOf(list: z.output<typeof headers>): Fields | undefined {
  const pairs = list
    .filter(({ name }) => !name.startsWith(':'))
    .flatMap(({ name, value }) => value.split('\n').map((line) => [name, line] as const));
  return pairs.every(([name, value]) => FIELD_NAME.test(name) && FIELD_VALUE.test(value))
    ? new Fields(pairs.flat())
    : undefined;
}
