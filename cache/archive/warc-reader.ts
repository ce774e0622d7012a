import { createHash } from 'node:crypto';
import { isIP } from 'node:net';
import * as z from 'zod';
import { FIELD_NAME, FIELD_VALUE, Fields, trimSpace } from '../../http/fields';
import { parseOrigin } from '../../http/target';
import { hasContent, type Provenance, ResponseHead } from '../../policy/caching/response';
import { ByteReader } from './byte-reader';
import type { Capture, Mark, Skipped } from './capture';

const redirectShape = z.object({
  redirect: z.string(),
  source: z
    .object({
      origin: z.string().transform((text) => parseOrigin(text).url),
      address: z
        .string()
        .refine((text) => text === '' || isIP(text))
        .optional(),
      url: z.string().optional(),
      query: z.string().optional(),
      token: z.string().optional(),
    })
    .optional(),
});

/** One record is unusable, but the archive can be read on. */
export class BadRecord extends Error {}

/** The HTTP exchanges in a WARC 1.0 or 1.1 stream. A body has to be read, or left, before the next is asked for. */
export async function* readWarc(chunks: AsyncIterable<Buffer>, headLimit: number): AsyncGenerator<Capture | Skipped> {
  const reader = new ByteReader(chunks);
  let request: { url: string; method: string; fields: Fields } | undefined;
  for (let line; (line = await reader.line(headLimit)) !== undefined;) {
    if (line === '') continue;
    if (!/^WARC\/1\.[01]$/.test(line)) throw new Error('expected a WARC record');
    const warc = await readFields(reader, headLimit);
    const length = warc.get('content-length') ?? '';
    if (!/^\d{1,15}$/.test(length)) throw new Error('a record has no valid Content-Length');
    const raw = reader.bytes(Number(length));
    // Reading through `next` alone keeps `raw` open when its consumer stops early.
    const block = new ByteReader(
      checked({ [Symbol.asyncIterator]: () => ({ next: () => raw.next() }) }, warc.get('warc-block-digest')),
    );
    const type = warc.get('warc-type');
    // WARC 1.0's grammar had angle brackets here, and wget still writes them.
    const url = (warc.get('warc-target-uri') ?? '').replace(/^<(.*)>$/, '$1');
    try {
      if (type === 'request' && /^https?:/i.test(url)) {
        request = undefined;
        const method = (await block.line(headLimit))?.split(' ')[0] ?? '';
        request = { url, method, fields: await readFields(block, headLimit) };
      } else if (type === 'response') {
        const asked = request;
        request = undefined;
        // Without its request there is no telling whether a response was someone's own.
        if (asked?.url !== url) yield { skipped: 'no request record before it' };
        else if (warc.has('warc-truncated')) yield { skipped: 'truncated' };
        else
          yield {
            url,
            method: asked.method,
            requestFields: asked.fields,
            marks: warc.tokens('ngcache-marks') as Mark[],
            lockedAs: /^[\w-]{1,64}$/.exec(warc.get('ngcache-locked-as') ?? '')?.[0],
            ...(await readResponse(block, warc, asked.method, headLimit)),
          };
      }
    } catch (error) {
      if (!(error instanceof BadRecord)) throw error;
      yield { skipped: error.message };
    }
    while (!(await raw.next()).done);
  }
}

async function readResponse(
  block: ByteReader,
  warc: Fields,
  method: string,
  limit: number,
): Promise<Pick<Capture, 'response' | 'body'>> {
  const [, status, text = ''] =
    /^HTTP\/[\d.]+ ([2-9]\d\d)(?: ([\t\x20-\x7e\x80-\xff]*))?$/.exec((await block.line(limit)) ?? '') ?? [];
  const date = Date.parse(warc.get('warc-date') ?? '');
  if (status === undefined || Number.isNaN(date)) throw new BadRecord('malformed');
  const fields = await readFields(block, limit);
  const coding = fields.get('transfer-encoding')?.toLowerCase();
  if (coding !== undefined && (coding !== 'chunked' || fields.has('content-length'))) throw new BadRecord('malformed');
  const address = warc.get('warc-ip-address') ?? '';
  const response = new ResponseHead(Number(status), text, fields.endToEnd(), date, {
    ...redirectIn(warc),
    address: isIP(address) ? address : undefined,
  });
  if (!hasContent(method, response.status)) return { response, body: [] };
  const payload = coding ? unchunked(block, limit) : checked(block.bytes(Infinity), warc.get('warc-payload-digest'));
  return { response, body: payload };
}

function redirectIn(warc: Fields): Provenance {
  const text = warc.get('ngcache-redirect');
  try {
    return text === undefined ? {} : redirectShape.parse(JSON.parse(text));
  } catch {
    throw new BadRecord('malformed');
  }
}

async function readFields(reader: ByteReader, limit: number): Promise<Fields> {
  const lines: string[] = [];
  let room = limit;
  for (let line; (line = await reader.line(limit));) {
    const [name = '', value] = line.split(/:(.*)/s);
    if ((room -= line.length) < 0) throw new BadRecord('a head is larger than limits.headSize');
    if (/^[ \t]/.test(line) && lines.length > 0 && FIELD_VALUE.test(line))
      lines.push(`${lines.pop()} ${trimSpace(line)}`);
    else if (value !== undefined && FIELD_NAME.test(name) && FIELD_VALUE.test(value))
      lines.push(name, trimSpace(value));
    else throw new BadRecord('malformed');
  }
  return new Fields(lines);
}

/** RFC 9112 §7.1 */
async function* unchunked(reader: ByteReader, limit: number): AsyncGenerator<Buffer> {
  for (;;) {
    const [, size] = /^([\da-f]{1,12})[ \t]*(?:;.*)?$/i.exec((await reader.line(limit)) ?? '') ?? [];
    if (size === undefined) throw new BadRecord('malformed');
    if (/^0+$/.test(size)) break;
    yield* reader.bytes(parseInt(size, 16));
    if ((await reader.line(limit)) !== '') throw new BadRecord('malformed');
  }
  // The block's digest is checked at its end.
  for await (const trailers of reader.bytes(Infinity)) void trailers;
}

/** Holds the last chunk back until the bytes have proved to have the digest, so that wrong ones never look whole. */
async function* checked(chunks: AsyncIterable<Buffer>, digest: string | undefined): AsyncGenerator<Buffer> {
  const [, bits, expected] = /^sha-?(1|256|512):([\da-z]+)=*$/i.exec(digest ?? '') ?? [];
  if (expected === undefined) return yield* chunks;
  const hash = createHash(`sha${bits}`);
  let held: Buffer | undefined;
  for await (const chunk of chunks) {
    if (held) yield held;
    hash.update((held = chunk));
  }
  const actual = hash.digest();
  if (![actual.toString('hex'), base32(actual)].includes(expected.toLowerCase())) throw new BadRecord('wrong digest');
  if (held) yield held;
}

function base32(bytes: Buffer): string {
  const bits = [...bytes].map((byte) => byte.toString(2).padStart(8, '0')).join('');
  return bits.replace(/.{1,5}/g, (group) => 'abcdefghijklmnopqrstuvwxyz234567'[parseInt(group.padEnd(5, '0'), 2)]!);
}
