import * as z from 'zod';
import { FIELD_NAME, FIELD_VALUE } from '../../http/fields';

// The messages of Git LFS's batch API, as far as downloads by the `basic` transfer go.

export const LFS_JSON = 'application/vnd.git-lfs+json';
/** One that can be sent as it is spelled. Escaping it could break its signature. */
export const PLAIN_URL = /^https?:\/\/[\x21-\x7e]+$/;

export const objectShape = z.object({ oid: z.string().regex(/^[0-9a-f]{64}$/), size: z.int().nonnegative() });
export const headerShape = z.record(z.string().regex(FIELD_NAME), z.string().regex(FIELD_VALUE));

const actionShape = z.looseObject({
  href: z.string(),
  header: headerShape.nullish(),
  expires_in: z.number().nullish(),
  expires_at: z.string().nullish(),
});
const grantShape = objectShape.extend({ error: z.null().optional(), actions: z.object({ download: actionShape }) });
const refusalShape = z.object({ oid: z.string(), error: z.object({ code: z.number() }) });
const requestShape = z.object({
  operation: z.literal('download'),
  hash_algo: z.literal('sha256').nullish(),
  objects: z.array(objectShape),
});
const answerShape = z.looseObject({ transfer: z.enum(['basic', '']).nullish(), objects: z.array(z.looseObject({})) });

export type LfsObject = z.infer<typeof objectShape>;
export type Action = z.infer<typeof actionShape>;
export type BatchAnswer = z.infer<typeof answerShape>;

/** The objects that a batch request wants to download. Undefined for any other request. */
export function wantedIn(body: Buffer): LfsObject[] | undefined {
  return parseJson(requestShape, body)?.objects;
}

export function answerIn(body: Buffer): BatchAnswer | undefined {
  return parseJson(answerShape, body);
}

/** The objects that an answer refuses. */
export function refusedIn({ objects }: BatchAnswer): string[] {
  return objects
    .flatMap((object) => refusalShape.safeParse(object).data ?? [])
    .flatMap(({ oid, error }) => (isRefusal(error.code) ? [oid] : []));
}

/** Servers hide what a client may not have behind a 404. */
export function isRefusal(status: number): boolean {
  return status === 401 || status === 403 || status === 404 || status === 410;
}

/** The answer with each download action replaced. All else in it stays. */
export function withDownloads(answer: BatchAnswer, replace: (object: LfsObject, action: Action) => Action): object {
  const objects = answer.objects.map((object) => {
    const { data: grant } = grantShape.safeParse(object);
    if (!grant) return object;
    const download = replace({ oid: grant.oid, size: grant.size }, grant.actions.download);
    return { ...object, actions: { ...(object.actions as object), download } };
  });
  return { ...answer, objects };
}

/** When an action expires, if it says. Go's zero time, in the year 1, means never. */
export function expiryOf({ expires_in, expires_at }: Action, now: number): number | undefined {
  if (expires_in) return now + 1000 * expires_in;
  const time = Date.parse(expires_at ?? '');
  return time > 0 ? time : undefined;
}

export function parseJson<Shape extends z.ZodType>(shape: Shape, bytes: Buffer): z.infer<Shape> | undefined {
  try {
    return shape.safeParse(JSON.parse(bytes.toString())).data;
  } catch {
    return undefined;
  }
}
