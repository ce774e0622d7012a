import { randomUUID } from 'node:crypto';
import type { CacheRequest, Pin } from '../cache/contract';
import type { Fields } from '../http/fields';
import { type Rule, Ruling } from '../policy/rules/ruling';

/** These schemes log in a connection, and not a request (RFC 4559 §6). */
const LOGS_IN_CONNECTION = /(?:^|,)\s*(?:ntlm|negotiate|kerberos)\b/i;
const UNCACHED: Rule = { name: 'a login by NTLM or Negotiate', match: {}, bypass: true };

/** The origins at which a client connection has begun to log in. Their connections are this client's alone. */
export class Pinning implements Pin {
  readonly id = randomUUID();
  isReleased = false;
  private readonly origins = new Set<string>();

  /** The client's connection has closed. */
  release(): void {
    this.isReleased = true;
  }

  /** Later requests carry no sign of the login, so the cache could not tell whose their answers are. */
  apply(request: CacheRequest): CacheRequest {
    const { url } = request.target.origin;
    if (isConnectionLogin(request.head.fields)) this.origins.add(url);
    if (!this.origins.has(url)) return request;
    return { ...request, pin: this, ruling: new Ruling([UNCACHED, ...request.ruling.rules]) };
  }
}

export function isConnectionLogin(fields: Fields, name: string = 'authorization'): boolean {
  const value = fields.get(name);
  return value !== undefined && LOGS_IN_CONNECTION.test(value);
}
