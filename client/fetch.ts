import { createHash } from 'node:crypto';
import type { Send } from './attempt';
import { stateControls } from './controls';
import { ConflictError, NotAcceptableError } from './errors';
import { redirecting } from './resending';
import { statePreferences, unmetPreference } from './preferences';
import { describe } from './responses';
import type { CachedResponse, FetchInit } from './types';

export interface FetchContext {
  readonly send: Send;
  readonly baseUrl: string | URL | undefined;
  readonly maxRedirects: number;
  /** Aborts when the client closes. */
  readonly closed: AbortSignal;
}

export async function fetchWith(
  context: FetchContext,
  input: string | URL | Request,
  init: FetchInit = {},
): Promise<CachedResponse> {
  const { cache, priority, ...standard } = init;
  const isRequest = typeof input === 'object' && 'url' in input;
  const request = new Request(isRequest ? input : new URL(input, context.baseUrl), { duplex: 'half', ...standard });
  const headers = new Headers(request.headers);
  const reload = stateControls(headers, init, cache ?? (request as { cache?: FetchInit['cache'] }).cache);
  if (init.prefer) statePreferences(headers, init.prefer);
  const defaults = {
    accept: '*/*',
    'accept-encoding': headers.has('range') ? 'identity' : 'gzip, br',
    'user-agent': 'ngcache',
  };
  for (const [name, value] of Object.entries(defaults)) if (!headers.has(name)) headers.set(name, value);

  // The caller's own signal: a Request stops following it once the Request is collected.
  const signal = init.signal ?? (isRequest ? input.signal : request.signal);
  const isStream = typeof init.body === 'object' && init.body !== null && Symbol.asyncIterator in init.body;
  const body = !request.body || isStream ? request.body : init.body instanceof Blob ? init.body : await request.blob();
  const attempt = { url: new URL(request.url), method: request.method, headers, body, reload, signal, init };
  context.closed.throwIfAborted();
  signal.throwIfAborted();
  const answer = await redirecting(context.send, attempt, request.redirect, context.maxRedirects);
  const response = describe(answer.response, answer.url, answer.redirected, answer.decision);

  const unmet = init.prefer && unmetPreference(response, init.prefer);
  const isConflict = response.status === 412 && (init.precondition ?? init.cacheControl) !== undefined;
  if (unmet || isConflict) {
    await response.body?.cancel();
    throw unmet ? new NotAcceptableError(response, unmet) : new ConflictError(response);
  }
  if (request.integrity) await checkIntegrity(response.clone(), request.integrity);
  return response;
}

/** Subresource Integrity: one of the digests of the strongest algorithm has to match. */
async function checkIntegrity(response: Response, integrity: string): Promise<void> {
  const digests = [...integrity.matchAll(/\b(sha(?:256|384|512))-([\w+/-]+)/g)];
  const strongest = digests
    .map(([, algorithm]) => algorithm!)
    .sort()
    .at(-1);
  if (!strongest) return;
  const actual = createHash(strongest)
    .update(new Uint8Array(await response.arrayBuffer()))
    .digest();
  if (!digests.some(([, , expected]) => actual.equals(Buffer.from(expected!, 'base64')))) {
    throw new TypeError(`${response.url} does not have the digest that "integrity" names.`);
  }
}
