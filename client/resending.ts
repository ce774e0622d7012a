import { setTimeout as delay } from 'node:timers/promises';
import { parseDeltaSeconds } from '../http/directives';
import { parseHttpDate } from '../http/date';
import { Problem } from '../http/problem';
import { isIdempotent } from '../policy/caching/request';
import { isRedirect } from '../policy/caching/response';
import { isCredential } from '../policy/sharing/credentials';
import { type Answer, type Attempt, isHttp, isReplayable, type Send } from './attempt';
import { NetworkError } from './errors';
import type { Credentials } from './types';

const RETRIED_STATUSES = new Set([408, 429, 502, 503, 504]);
const RETRIED_ERRORS = new Set(['connection_refused', 'connection_terminated', 'connection_timeout', 'dns_timeout']);
/** An origin that asks for a longer wait, in milliseconds, has its answer passed to the caller. */
const LONGEST_WAIT = 120_000;

/** Tries an idempotent request again after a passing failure. `firstDelay` doubles each time. */
export function retrying(send: Send, limit: number, firstDelay: number): Send {
  return async (attempt) => {
    const allowed = isIdempotent(attempt.method) && isReplayable(attempt) ? limit : 0;
    for (let retries = 0; ; retries++) {
      let wait = Math.min(LONGEST_WAIT, firstDelay * 2 ** retries);
      try {
        const answer = await send(attempt);
        const { status, headers, body } = answer.response;
        wait = retryAfter(headers) ?? wait;
        if (retries >= allowed || !RETRIED_STATUSES.has(status) || wait > LONGEST_WAIT) return answer;
        await body?.cancel();
      } catch (error) {
        if (retries >= allowed || !(error instanceof NetworkError && RETRIED_ERRORS.has(error.code))) throw error;
      }
      await delay(wait, undefined, { signal: attempt.signal }).catch(() => attempt.signal.throwIfAborted());
    }
  };
}

/** RFC 9110 §10.2.3. A date counts from the origin's own Date, in case the clocks differ. */
function retryAfter(headers: Headers): number | undefined {
  const value = headers.get('retry-after') ?? undefined;
  const seconds = parseDeltaSeconds(value);
  if (seconds !== undefined) return 1000 * seconds;
  const [until, now = Date.now()] = [value, headers.get('date') ?? undefined].map((text) =>
    parseHttpDate(text, Date.now()),
  );
  return until === undefined ? undefined : Math.max(0, until - now);
}

/** Answers a 401 with the credentials for its origin and realm. */
export function authenticating(send: Send, known: readonly Credentials[]): Send {
  const origins = known.map(({ origin }) => new URL(origin).origin);
  const withCredentials = (attempt: Attempt, credentials: Credentials): Attempt => {
    const headers = new Headers(attempt.headers);
    const basic =
      'token' in credentials ? '' : Buffer.from(`${credentials.username}:${credentials.password}`).toString('base64');
    headers.set('authorization', 'token' in credentials ? `Bearer ${credentials.token}` : `Basic ${basic}`);
    return { ...attempt, headers };
  };
  return async (attempt) => {
    const candidates = attempt.headers.has('authorization')
      ? []
      : known.filter((_, index) => origins[index] === attempt.url.origin);
    if (candidates.length === 0) return send(attempt);
    // A stream can be sent only once, so its challenge is fetched beforehand.
    const answer = await send(
      isReplayable(attempt)
        ? attempt
        : { ...attempt, method: 'HEAD', body: null, headers: new Headers(), reload: 'full' },
    );
    const challenge =
      answer.response.status === 401 ? (answer.response.headers.get('www-authenticate') ?? '') : undefined;
    const realms = [...(challenge ?? '').matchAll(/\brealm *= *(?:"((?:[^"\\]|\\.)*)"|([^\s,]+))/gi)].map(
      ([, quoted, token]) => token ?? quoted!.replace(/\\(.)/g, '$1'),
    );
    const forAnyRealm =
      challenge !== undefined || !isReplayable(attempt)
        ? candidates.find(({ realm }) => realm === undefined)
        : undefined;
    const credentials = candidates.find(({ realm }) => realms.includes(realm!)) ?? forAnyRealm;
    if (!credentials && isReplayable(attempt)) return answer;
    await answer.response.body?.cancel();
    return send(credentials ? withCredentials(attempt, credentials) : attempt);
  };
}

/** The Fetch standard's redirects. Each step is a request of its own to the cache. */
export async function redirecting(
  send: Send,
  first: Attempt,
  mode: Request['redirect'],
  limit: number,
): Promise<Answer & { url: URL; redirected: boolean }> {
  for (let attempt = first, count = 0; ; count++) {
    const answer = await send(attempt);
    const { status, headers, body } = answer.response;
    const location = isRedirect(status) && mode !== 'manual' ? headers.get('location') : null;
    if (location === null) return { ...answer, url: attempt.url, redirected: count > 0 };
    await body?.cancel();
    const refusal = (cause: string): NetworkError =>
      new NetworkError(
        new Problem(
          count >= limit ? 'proxy_loop_detected' : 'http_request_denied',
          `${attempt.url.origin} redirects, but ${cause}.`,
        ),
      );
    const reference = Buffer.from(location, 'latin1').toString();
    const url = URL.canParse(reference, attempt.url.href) ? new URL(reference, attempt.url) : undefined;
    if (mode === 'error') throw refusal('the request forbids that');
    if (count >= limit) throw refusal(`the limit of ${limit} redirects is reached`);
    // Or a server could have the program read its own files.
    if (!url || !isHttp(url)) throw refusal('not to an http: or https: URL');
    const becomesGet = status === 303 ? attempt.method !== 'HEAD' : status < 303 && attempt.method === 'POST';
    if (!becomesGet && !isReplayable(attempt)) throw refusal('the body is a stream and cannot be sent again');
    const isDropped = (name: string): boolean =>
      (becomesGet && name.startsWith('content-')) || (url.origin !== attempt.url.origin && isCredential(name));
    const kept = new Headers([...attempt.headers].filter(([name]) => !isDropped(name)));
    attempt = { ...attempt, url, headers: kept, ...(becomesGet && { method: 'GET', body: null }) };
  }
}
