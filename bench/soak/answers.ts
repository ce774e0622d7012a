import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { WrongAnswer } from '../load/client';

export function sha256Of(bytes: Buffer | string): string {
  return createHash('sha256').update(bytes).digest('hex');
}

export function cacheStatusOf({ headers }: IncomingMessage): string {
  return String(headers['cache-status']);
}

/** Whether a stored body was used, at once or after the origin had confirmed it. */
export function isHit(cacheStatus: string): boolean {
  const isFetched = /; (?:stored|collapsed)/.test(cacheStatus);
  return !isFetched && /; hit|fwd-status=304|detail=(?:authorised|credentials|guarded)/.test(cacheStatus);
}

/** Whether the answer says that the origin failed, or was asked before this request came. */
export function mayBeOld(response: IncomingMessage): boolean {
  return /collapsed|stale-if-error|origin-unreachable/.test(cacheStatusOf(response));
}

/** A 5xx is a visible failure. Any other status that was not expected is wrong. */
export function expectStatus(what: string, response: IncomingMessage, ...expected: number[]): void {
  const status = response.statusCode!;
  if (expected.includes(status)) return;
  response.destroy();
  if (status >= 500) throw new Error(`status ${status}`);
  throw new WrongAnswer(`${what}: status ${status} in place of ${expected.join(' or ')} (${cacheStatusOf(response)})`);
}

export async function bodyOf(what: string, response: IncomingMessage): Promise<Buffer> {
  expectStatus(what, response, 200);
  return buffer(response);
}

export async function checkDigest(what: string, response: IncomingMessage, sha256: string): Promise<Buffer> {
  const body = await bodyOf(what, response);
  if (sha256Of(body) !== sha256) throw new WrongAnswer(`${what}: not its digest (${cacheStatusOf(response)})`);
  return body;
}

export async function checkRefusal(what: string, response: IncomingMessage): Promise<void> {
  expectStatus(what, response, 401, 403, 404);
  await buffer(response);
}

export function parsed<Shape>(what: string, body: Buffer): Shape {
  try {
    return JSON.parse(body.toString()) as Shape;
  } catch {
    throw new WrongAnswer(`${what}: ended as if complete, but is not JSON`);
  }
}

export async function together<Result>(requests: Promise<Result>[]): Promise<Result[]> {
  const results = await Promise.allSettled(requests);
  const errors = results.flatMap((result) => (result.status === 'rejected' ? [result.reason as Error] : []));
  // One member's broken download must not hide another's wrong one.
  if (errors.length > 0) throw errors.find((error) => error instanceof WrongAnswer) ?? errors[0];
  return Promise.all(requests);
}
