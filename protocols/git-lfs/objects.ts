import type { Cache } from '../../cache/cache';
import type { CacheRequest } from '../../cache/contract';
import type { Entry } from '../../cache/entry';
import { protocolKey } from '../../cache/protocol-key';
import { select, selectOffline } from '../../cache/selection';
import { parseTarget } from '../../http/target';
import { RequestHead } from '../../policy/caching/request';
import { withoutValidators } from '../../policy/caching/validation';
import { type Rule, Ruling } from '../../policy/rules/ruling';
import { mayHave } from '../../policy/sharing/audience';
import { withdraw } from '../withdraw';
import { tookLogin } from './storage';

const OBJECT_RULE: Rule = { name: 'git: LFS object', match: {}, immutable: true, followRedirects: true };
const SAYS_NOTHING_OF_WHO = /^(?:accept|user-agent|range|cache-control|pragma|via)$/;

/** The object behind a URL that `urlOf` made, and the key that it is stored under. */
export function lfsObjectAt(url: string): { endpoint: string; oid: string; key: string } | undefined {
  const [, endpoint, oid] = /^([^?]+)\/objects\/ngcache\/([0-9a-f]{64})$/.exec(url) ?? [];
  return endpoint && oid ? { endpoint, oid, key: keyOf(endpoint, oid) } : undefined;
}

function keyOf(endpoint: string, oid: string): string {
  return protocolKey(endpoint, `lfs/sha256:${oid}`);
}

/**
 * The stored objects of one LFS endpoint. Endpoints share none: a server can say yes to any object ID, and only a
 * download would show that it has the bytes.
 */
export class Objects {
  constructor(
    private readonly cache: Cache,
    private readonly endpoint: string,
  ) {}

  /** Where clients are sent for an object. The origin never sees this URL. */
  urlOf(oid: string): string {
    return `${this.endpoint}/objects/ngcache/${oid}`;
  }

  /** The request for an object, on behalf of the client that sent `asked`. Only `credentials` says who that is. */
  request(asked: CacheRequest, oid: string, credentials: string | undefined): CacheRequest {
    const fields = withoutValidators(asked.head.fields).filter((name) => SAYS_NOTHING_OF_WHO.test(name));
    return {
      ...asked,
      method: asked.method === 'HEAD' ? 'HEAD' : 'GET',
      target: parseTarget(this.urlOf(oid)),
      key: keyOf(this.endpoint, oid),
      head: new RequestHead(fields, this.cache.clock()),
      ruling: new Ruling([OBJECT_RULE, ...asked.ruling.rules]),
      urlCredentials: credentials,
      sha256: oid,
      upload: undefined,
    };
  }

  /** Whether a grant to these credentials, or to a client without any, has been enough for the storage before. */
  async wasGiven(request: CacheRequest): Promise<boolean> {
    const entry = await this.entry(request);
    const variant = select(request, this.cache.downloads.arriving(request.key), entry?.variants);
    return variant !== undefined && variant.isComplete && mayHave(request, variant) && !tookLogin(variant.head);
  }

  async offline(request: CacheRequest): Promise<'available' | 'for others' | 'absent'> {
    const whole = (await this.entry(request))?.variants.filter(({ isComplete }) => isComplete) ?? [];
    if (whole.length === 0) return 'absent';
    return selectOffline(request, whole) ? 'available' : 'for others';
  }

  /** The origin has refused the object to these credentials, so offline they must not get it either. */
  withdraw(request: CacheRequest): Promise<void> {
    return withdraw(this.cache, request);
  }

  private async entry({ key }: CacheRequest): Promise<Entry | undefined> {
    return this.cache.store.peek(key) ?? this.cache.store.load(key);
  }
}
