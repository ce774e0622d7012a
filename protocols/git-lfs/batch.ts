import type * as z from 'zod';
import type * as Shapes from './shapes';

// The messages of Git LFS's batch API, as far as downloads by the `basic` transfer go.

export const LFS_JSON = 'application/vnd.git-lfs+json';

export type LfsObject = z.infer<typeof Shapes.objectShape>;
export type Action = z.infer<typeof Shapes.actionShape>;
export type BatchAnswer = z.infer<typeof Shapes.answerShape>;

/** Loaded at first use, because zod would slow the start of every proxy. */
export function shapes(): typeof Shapes {
  // eslint-disable-next-line @typescript-eslint/no-require-imports
  return require('./shapes') as typeof Shapes;
}

/** The objects that a batch request wants to download. Undefined for any other request. */
export function wantedIn(body: Buffer): LfsObject[] | undefined {
  return parseJson(shapes().requestShape, body)?.objects;
}

export function answerIn(body: Buffer): BatchAnswer | undefined {
  return parseJson(shapes().answerShape, body);
}

/** The objects that an answer refuses. */
export function refusedIn({ objects }: BatchAnswer): string[] {
  return objects
    .flatMap((object) => shapes().refusalShape.safeParse(object).data ?? [])
    .flatMap(({ oid, error }) => (isRefusal(error.code) ? [oid] : []));
}

/** Servers hide what a client may not have behind a 404. */
export function isRefusal(status: number): boolean {
  return status === 401 || status === 403 || status === 404 || status === 410;
}

/** The answer with each download action replaced. All else in it stays. */
export function withDownloads(answer: BatchAnswer, replace: (object: LfsObject, action: Action) => Action): object {
  const objects = answer.objects.map((object) => {
    const { data: grant } = shapes().grantShape.safeParse(object);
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
