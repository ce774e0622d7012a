import { fingerprint, type Identity, identityOf } from '../sharing/credentials';
import type { Fields } from '../../http/fields';
import { parseRange, type RangeSpec } from '../../http/ranges';
import { parseRequestControl, type RequestCacheControl } from './request-control';
import type { Ruling } from '../rules/ruling';
import type { Target } from '../../http/target';
import { normaliseForVary } from './vary';

/** A request's fields, parsed once. It does not depend on the URL, so a connection can reuse it. */
export class RequestHead {
  /** End-to-end fields, without Host: that comes from the URL. */
  readonly fields: Fields;
  readonly control: RequestCacheControl;
  readonly ranges: RangeSpec[] | undefined;
  /** True without preconditions and ranges: the whole stored response is the answer. */
  readonly isPlain: boolean;
  private identityMemo: Identity | undefined;
  private varyMemo: Map<string, string | null> | undefined;

  constructor(
    readonly received: Fields,
    now: number,
    /** The fields by which to tell who is asking, where a token stands for a login. */
    private readonly standsFor?: Fields,
  ) {
    this.fields = received.endToEnd().without('host');
    this.control = parseRequestControl(this.fields, now);
    this.ranges = parseRange(this.fields.get('range'));
    this.isPlain = !this.ranges && !this.fields.names.some((name) => name.startsWith('if-'));
  }

  get takesTrailers(): boolean {
    return this.received.has('te') && this.received.tokens('te').includes('trailers');
  }

  get identity(): Identity {
    return (this.identityMemo ??= identityOf(this.standsFor ?? this.fields));
  }

  /** The value that Vary compares; null for an absent field. */
  varyValue(name: string): string | null {
    let value = (this.varyMemo ??= new Map()).get(name) as string | null | undefined;
    if (value === undefined) {
      value = normaliseForVary(name, (this.standsFor ?? this.fields).get(name));
      if (this.varyMemo.size < 32) this.varyMemo.set(name, value);
    }
    return value;
  }
}

/**
 * How far to go for a response, after libwww:
 * - `any`: any usable copy
 * - `skip-memory`: any usable copy, read again from the store
 * - `validate`: ask the next cache or the origin whether the copy still holds
 * - `end-to-end`: ask the origin itself
 * - `complete`: validate a partial copy and fetch the rest
 * - `full`: fetch everything again
 */
export type ReloadMode = 'any' | 'skip-memory' | 'validate' | 'end-to-end' | 'complete' | 'full';

export interface PolicyRequest {
  readonly method: string;
  readonly target: Target;
  readonly head: RequestHead;
  readonly ruling: Ruling;
  readonly reload: ReloadMode;
  /** The URL under which the response is stored. */
  readonly key: string;
  /** What the rules left out of the key, unless it is known to be harmless. */
  readonly urlCredentials: string | undefined;
  /** The hex SHA-256 that the body must have to be kept. */
  readonly sha256: string | undefined;
  /** A protocol has established that this client may have what is under the key, whoever fetched it. */
  readonly isAuthorised?: boolean;
}

/** A fingerprint of all that may say who is asking. Undefined only for a request that is known to be anonymous. */
export function requestCredentials(request: PolicyRequest): string | undefined {
  const { credentials } = request.head.identity;
  return request.urlCredentials === undefined ? credentials : fingerprint(request.urlCredentials) + (credentials ?? '');
}

/** RFC 9110 §9.2.1 */
export function isSafe(method: string): boolean {
  return method === 'GET' || method === 'HEAD' || method === 'OPTIONS' || method === 'TRACE';
}

/** RFC 9110 §9.2.2 */
export function isIdempotent(method: string): boolean {
  return isSafe(method) || method === 'PUT' || method === 'DELETE';
}
