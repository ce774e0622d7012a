import { createHash } from 'node:crypto';
import { isIP } from 'node:net';
import * as z from 'zod';
import { FIELD_NAME, FIELD_VALUE, Fields } from '../../../http/fields';
import { parseOrigin } from '../../../http/target';
import { isSetCookie } from '../../../policy/sharing/credentials';
import { redactUrl } from '../../../policy/sharing/redaction';
import { BODY_ID } from '../../store/bodies/body';
import { Variant, type VariantRecord } from '../../variant';

// Part of the store format: see docs/bucket.md before changing it. Whatever is read from the bucket is checked here.

const SMALLEST_BLOCK = 256 * 1024;
const MOST_BLOCKS = 4096;

export const hashOf = (text: string | Buffer): string => createHash('sha256').update(text).digest('hex');
export const hasSecret = (text: string): boolean => redactUrl(text) !== text;

export function blockSizeOf(size: number): number {
  let block = SMALLEST_BLOCK;
  while (size > block * MOST_BLOCKS) block *= 2;
  return block;
}

export const bodyShape = z
  .object({
    sha256: z.string().regex(/^[0-9a-f]{64}$/),
    /** Of a body with a content coding: the SHA-256 without it, by which a lock file names it. */
    decoded: z
      .string()
      .regex(/^[0-9a-f]{64}$/)
      .optional(),
    size: z.int().min(0),
    /** The CRC-32 of each block, in base64, so that a range can be checked. */
    sums: z.base64(),
  })
  .refine(({ size, sums }) => Buffer.byteLength(sums, 'base64') === 4 * Math.ceil(size / blockSizeOf(size)));

export type BucketBody = z.infer<typeof bodyShape>;

const address = z.string().refine((text) => text === '' || isIP(text) !== 0);
const text = z.string().regex(FIELD_VALUE);
const mark = z.boolean().optional();

const responseShape = z.object({
  status: z.int().min(200).max(599),
  statusText: text,
  fields: z.array(text).refine((all) => all.length % 2 === 0 && all.every((one, at) => at % 2 || FIELD_NAME.test(one))),
  selector: z.array(z.tuple([text, text.nullable()])),
  requestedAt: z.number().min(0).max(8e15),
  receivedAt: z.number().min(0).max(8e15),
  age: z.number().min(0),
  lineage: z.string().regex(BODY_ID),
  provenance: z.object({
    address: address.optional(),
    redirect: text.optional(),
    source: z
      .object({
        origin: text.refine(isOrigin),
        address: address.optional(),
        url: text.optional(),
        query: text.optional(),
        token: text.optional(),
      })
      .optional(),
  }),
  classified: z.literal(true),
  credentials: text.optional(),
  unrecognised: mark,
  guarded: mark,
  accepted: z.array(text).optional(),
  cookieOwner: z.literal('elsewhere').optional(),
  expired: mark,
  offlineOnly: mark,
  tags: z.array(z.string()).optional(),
});

const recordShape = z
  .object({
    /** The hash of the cache key, so that an object under another's name is a miss. */
    key: z.string(),
    response: responseShape,
    body: bodyShape,
    /** The time of the newest purge that was known before the origin was asked. */
    stamp: z.int().min(0),
  })
  .refine((record) => variantOf(record).head.contentLength === record.body.size, { when: ({ issues }) => !issues[0] });

export interface BucketRecord {
  readonly key: string;
  readonly response: z.infer<typeof responseShape>;
  readonly body: BucketBody;
  readonly stamp: number;
}

/** Without the records that are not valid. */
export function decodeRecords(bytes: Buffer | undefined): BucketRecord[] {
  try {
    const records = JSON.parse(String(bytes ?? '[]')) as unknown[];
    return records.flatMap((record) => recordShape.safeParse(record).data ?? []);
  } catch {
    return [];
  }
}

/** Undefined for a response that cannot do without a URL that holds a secret. */
export function responseOf({ record, head }: Variant): BucketRecord['response'] | undefined {
  const { redirect, source } = record.provenance;
  const needed = [redirect, source?.url, head.fields.get('location'), ...record.selector.map(([, value]) => value)];
  if (needed.some((value) => value && hasSecret(value))) return undefined;
  const fields = head.fields.filter((name) => !isSetCookie(name) && !hasSecret(head.fields.get(name)!)).lines;
  // A cookie stays on the machine whose client got it: another's 127.0.0.1 is someone else.
  return responseShape.safeParse({ ...record, fields, cookieOwner: record.cookieOwner && 'elsewhere' }).data;
}

/** Its body is yet to be given a place in the store. */
export function variantOf({ response, body: { sha256, size } }: BucketRecord): Variant {
  const fields = new Fields(response.fields).endToEnd().filter((name) => !isSetCookie(name)).lines;
  const body: VariantRecord['body'] = { id: response.lineage, place: 'file', size, complete: true, sha256 };
  return new Variant({ ...response, fields, body });
}

function isOrigin(origin: string): boolean {
  try {
    return parseOrigin(origin).url === origin;
  } catch {
    return false;
  }
}
