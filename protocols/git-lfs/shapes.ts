import * as z from 'zod';
import { FIELD_NAME, FIELD_VALUE } from '../../http/fields';
import { PLAIN_URL } from './plain-url';

export const objectShape = z.object({ oid: z.string().regex(/^[0-9a-f]{64}$/), size: z.int().nonnegative() });
const headerShape = z.record(z.string().regex(FIELD_NAME), z.string().regex(FIELD_VALUE));

export const actionShape = z.looseObject({
  href: z.string(),
  header: headerShape.nullish(),
  expires_in: z.number().nullish(),
  expires_at: z.string().nullish(),
});
export const grantShape = objectShape.extend({
  error: z.null().optional(),
  actions: z.object({ download: actionShape }),
});
export const refusalShape = z.object({ oid: z.string(), error: z.object({ code: z.number() }) });
export const requestShape = z.object({
  operation: z.literal('download'),
  hash_algo: z.literal('sha256').nullish(),
  objects: z.array(objectShape),
});
export const answerShape = z.looseObject({
  transfer: z.enum(['basic', '']).nullish(),
  objects: z.array(z.looseObject({})),
});

export const tokenShape = objectShape.extend({
  /** The fingerprint of the batch request's credentials. */
  credentials: z.string().optional(),
  /** The server's own download action. An answer that was made offline has none. */
  action: z.object({ href: z.string().regex(PLAIN_URL), header: headerShape }).optional(),
  /** Whether the action hands the client's own login back to it. */
  repeatsLogin: z.boolean().optional(),
  expires: z.number(),
});
