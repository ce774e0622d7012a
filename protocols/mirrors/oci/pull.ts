import type { Cache } from '../../../cache/cache';
import type { CacheRequest, Reply } from '../../../cache/contract';
import type { Variant } from '../../../cache/variant';
import { BoundedMap } from '../../../collections/bounded-map';
import { type Flow, NO_FLOW } from '../../../copier/contract';
import type { Fields } from '../../../http/fields';
import { Problem } from '../../../http/problem';
import { RequestHead } from '../../../policy/caching/request';
import type { ResponseHead } from '../../../policy/caching/response';
import type { Decision } from '../../../policy/decision';
import { isAnonymous } from '../../../policy/sharing/audience';
import { ForwardingReply } from '../../../proxy/forwarding-reply';
import type { Whole } from '../../whole';
import { withdraw } from '../../withdraw';
import { REGISTRY } from './fetcher';
import type { Resource } from './names';

/** How long logins go first for a repository that needed one, in milliseconds. */
const LOGIN_FIRST = 60_000;
const LARGEST_ERROR = 64 * 1024;

/** An error from the origin or the store, or no answer at all. */
export type Setback = { readonly decision: Decision | undefined } & (Whole | { readonly problem: Problem });

/** Asks the cache as each party that a client can be, and falls back on what is stored while the origin fails. */
export class Puller {
  private readonly neededLogin = new BoundedMap<string, number>(4096);

  constructor(private readonly cache: Cache) {}

  /**
   * Resolves to undefined once the client is being answered. Without a login comes first, so that what is public is
   * stored as everyone's, and a login goes only where it is needed.
   */
  async pull(
    anonymous: CacheRequest,
    logins: readonly string[],
    resource: Resource,
    reply: Reply,
  ): Promise<Setback | undefined> {
    const { cache } = this;
    const place = `${anonymous.target.origin.url}/${resource.repository}`;
    const loggedIn = logins.map((login) => ({
      ...anonymous,
      head: new RequestHead(anonymous.head.fields.with('Authorization', login), cache.clock()),
      // Those who waited for an anonymous request would each go to the origin when that is refused.
      fetcher: { ...REGISTRY, lock: 'login' },
    }));
    const isLoginFirst = cache.clock() < (this.neededLogin.get(place) ?? -Infinity);
    const requests = isLoginFirst ? [...loggedIn, anonymous] : [anonymous, ...loggedIn];
    const isOffline = cache.settings().offline;
    const setbacks: Setback[] = [];
    const refused = new Set<CacheRequest>();
    for (const request of requests) {
      const setback = await attempt(reply, (own) => cache.handle(request, own));
      if (!setback) {
        if (request !== anonymous && !isLoginFirst && !isOffline)
          this.neededLogin.set(place, cache.clock() + LOGIN_FIRST);
        return undefined;
      }
      setbacks.push(setback);
      if (!isPassing(setback)) refused.add(request);
      if (request === anonymous && resource.type === 'tag' && isDenial(setback) && !isOffline) this.unpublish(request);
      if (request !== anonymous && 'head' in setback && !isPassing(setback) && !isOffline)
        await withdraw(cache, request);
      // Another login gets no further than this one did.
      if ('problem' in setback && !isOffline) break;
    }
    const failure = setbacks.findLast(isPassing);
    if (!failure || isOffline) return setbacks.findLast((setback) => !isDenial(setback)) ?? setbacks.at(-1);
    for (const request of requests.filter((each) => !refused.has(each))) {
      // As offline: only to the credentials that the origin gave it to, which a wrong password is not.
      const lastKnown = new LastKnown(reply, failure);
      if (!(await attempt(lastKnown, (own) => cache.handle(request, own, true)))) return undefined;
    }
    return failure;
  }

  /** A tag that is no longer public must not come back for everyone while the origin fails. */
  private unpublish({ key }: CacheRequest): void {
    const { store, downloads } = this.cache;
    void store.load(key).then((entry) => {
      for (const variant of entry?.variants ?? [])
        if (variant.head.status === 200 && isAnonymous(variant.audience)) downloads.remove(key, variant);
    });
  }
}

export function isDenial(setback: Setback): boolean {
  return 'head' in setback && (setback.head.status === 401 || setback.head.status === 403);
}

function isPassing(setback: Setback): boolean {
  return 'head' in setback ? setback.head.status === 429 || setback.head.status >= 500 : setback.problem.isOutage;
}

function attempt(reply: Reply, send: (reply: Reply) => void): Promise<Setback | undefined> {
  return new Promise((settle) => send(new Attempt(reply, settle)));
}

/** Passes on an answer, unless another login or a stored copy may do better. */
class Attempt extends ForwardingReply {
  private flow: Flow = NO_FLOW;
  private decision: Decision | undefined;
  private isAnswered = false;
  private error: ResponseHead | undefined;
  private readonly chunks: Buffer[] = [];
  private size = 0;

  constructor(
    next: Reply,
    private readonly settle: (setback: Setback | undefined) => void,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    this.decision = decision;
    if (!this.error) super.decide(decision);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    if (isSetback(variant.head) || !super.whole(variant, bytes, age)) return false;
    this.settle(undefined);
    return true;
  }

  override start(flow: Flow): void {
    super.start((this.flow = flow));
  }

  override head(head: ResponseHead): void {
    if (isSetback(head)) return void (this.error = head);
    this.isAnswered = true;
    this.settle(undefined);
    super.head(head);
  }

  override chunk(bytes: Buffer, offset: number): void {
    if (!this.error) return super.chunk(bytes, offset);
    if ((this.size += bytes.length) <= LARGEST_ERROR) return void this.chunks.push(Buffer.from(bytes));
    this.flow.abort();
    this.problem(new Error('too large'));
  }

  override done(trailers?: Fields): void {
    if (this.error) this.settle({ decision: this.decision, head: this.error, body: Buffer.concat(this.chunks) });
    else super.done(trailers);
  }

  override problem(error: Error): void {
    const { decision } = this;
    if (this.isAnswered) super.problem(error);
    else if (!this.error) this.settle({ decision, problem: Problem.from(error) });
    else this.settle({ decision, head: this.error.withFields(withoutBody(this.error.fields)), body: Buffer.alloc(0) });
  }
}

function withoutBody(fields: Fields): Fields {
  return fields.without('content-encoding').with('Content-Length', '0');
}

/** Some registries say of a private repository that it is not there. */
function isSetback({ status }: ResponseHead): boolean {
  return status === 401 || status === 403 || status === 404 || status === 429 || status >= 500;
}

/** Says that the origin has not confirmed the answer: in Cache-Status, and in a warning that clients show. */
class LastKnown extends ForwardingReply {
  constructor(
    next: Reply,
    private readonly failure: Setback,
  ) {
    super(next);
  }

  private get originStatus(): number | undefined {
    return 'head' in this.failure ? this.failure.head.status : undefined;
  }

  override decide(decision: Decision): void {
    const { originStatus } = this;
    const reason = originStatus ? 'stale-if-error' : 'origin-unreachable';
    super.decide({ result: 'stale', reason, originStatus, ttl: decision.ttl });
  }

  override whole(): boolean {
    return false;
  }

  override head(head: ResponseHead): void {
    const cause = this.originStatus ? `answered ${this.originStatus}` : 'cannot be reached';
    const warning = `299 - "ngcache: the registry ${cause}, so this is the last known version"`;
    super.head(head.withFields(head.fields.plus('Warning', warning)));
  }
}
