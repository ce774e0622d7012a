import type { CacheRequest } from '../../cache/contract';
import { parseTarget } from '../../http/target';
import type { ProtocolHost } from '../../proxy/protocol';
import type { LocalAnswer } from '../stand-in';
import {
  type Action,
  type BatchAnswer,
  expiryOf,
  isRefusal,
  LFS_JSON,
  type LfsObject,
  refusedIn,
  withDownloads,
} from './batch';
import type { Objects } from './objects';
import { PLAIN_URL } from './plain-url';
import { type Grant, TOKEN_FIELD, type Tokens } from './tokens';

/** How long a grant holds where the server does not say, in milliseconds. */
const DEFAULT_LIFETIME = 3_600_000;
/** The token repeats the action, and has to fit in a request's head beside it. */
const LARGEST_ACTION = 8 * 1024;

/** One client's request to download objects. */
export class BatchRequest {
  private readonly credentials: string | undefined;

  constructor(
    private readonly host: ProtocolHost,
    private readonly tokens: Tokens,
    private readonly objects: Objects,
    private readonly request: CacheRequest,
    private readonly wanted: readonly LfsObject[],
  ) {
    this.credentials = request.head.identity.credentials;
  }

  /** Notes what the origin has refused, and points the downloads that it has granted at the cache. */
  async review(status: number, answer: BatchAnswer | undefined): Promise<object | undefined> {
    const refused = new Set(answer && refusedIn(answer));
    const lost = this.wanted.filter(({ oid }) => isRefusal(status) || refused.has(oid));
    await Promise.all(lost.map(({ oid }) => this.objects.withdraw(this.requestFor(oid))));
    return answer && withDownloads(answer, (object, action) => this.throughCache(object, action));
  }

  /** Offline: grants what is stored for these credentials. */
  async standIn(): Promise<LocalAnswer> {
    const states = await Promise.all(this.wanted.map(({ oid }) => this.objects.offline(this.requestFor(oid))));
    const fields = { 'Content-Type': LFS_JSON };
    // git-lfs sends its login only once it has been asked for one.
    if (this.credentials === undefined && states.includes('for others')) {
      const json = { message: 'ngcache is offline, and has these objects only for a login.' };
      return { status: 401, fields: { ...fields, 'LFS-Authenticate': 'Basic realm="Git LFS"' }, json };
    }
    const error = { code: 404, message: 'ngcache is offline, and does not have this object for these credentials.' };
    const expires = this.host.cache.clock() + DEFAULT_LIFETIME;
    const objects = this.wanted.map((object, index) =>
      states[index] === 'available'
        ? { ...object, authenticated: true, actions: { download: this.actionFor({ ...object, expires }) } }
        : { ...object, error },
    );
    return { status: 200, fields, json: { transfer: 'basic', objects } };
  }

  private throughCache(object: LfsObject, action: Action): Action {
    const header = action.header ?? {};
    const { href } = action;
    const fits = object.size > 0 && PLAIN_URL.test(href) && JSON.stringify(action).length <= LARGEST_ACTION;
    if (!fits || !this.mayFetch(href)) return action;
    const now = this.host.cache.clock();
    const own = this.actionFor({
      ...object,
      action: { href, header },
      repeatsLogin: Object.values(header).some((value) => value === this.request.head.fields.get('authorization')),
      expires: expiryOf(action, now) ?? now + DEFAULT_LIFETIME,
    });
    return { ...action, href: own.href, header: { ...header, ...own.header } };
  }

  /** False where the rules or the access settings have their own plans for the URL. It is then left to the client. */
  private mayFetch(href: string): boolean {
    try {
      const asked = parseTarget(href);
      const { ruling, target } = this.host.route('GET', asked);
      const isRuled = ruling.bypass ?? ruling.rules.find((rule) => rule.deny || rule.requestFields);
      return !isRuled && target.url === asked.url && !this.request.client.reach.refusal(asked.origin);
    } catch {
      return false;
    }
  }

  private actionFor(grant: Grant): Action {
    const href = this.objects.urlOf(grant.oid);
    const token = this.tokens.issue({ ...grant, credentials: this.credentials }, href, this.request.client);
    return { href, header: { [TOKEN_FIELD]: token } };
  }

  private requestFor(oid: string): CacheRequest {
    return this.objects.request(this.request, oid, this.credentials);
  }
}
