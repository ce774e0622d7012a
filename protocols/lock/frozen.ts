import type { CacheRequest, Reply } from '../../cache/contract';
import { messageOf, Problem } from '../../http/problem';
import { escapeByte } from '../../http/target';
import { isSetback } from '../../policy/caching/offline';
import { isEveryones } from '../../policy/sharing/audience';
import { ownHead } from '../../proxy/exchange';
import type { Onward } from '../../proxy/mirrors/contract';
import { lfsObjectAt } from '../git-lfs/objects';
import type { Incoming } from '../git/streams';
import { encodeListing, hasPrefix } from '../git/wire/refs';
import { acceptOf, answerOf, asAnswered, forWhole, isDownload, withFields } from './answers';
import { ContentDigest } from '../../http/content-digest';
import type { Copy } from './copies';
import { Delivery, sendWithoutBody } from './delivery';
import { type Answer, described, isSame } from './lock';
import { LockGate, type Passage } from './lock-gate';
import { advertising, inOrder, isAdvertisement, readPost, repositoryOf, sendListing, wholeOf } from './refs';
import { HIDDEN, lockedUrl } from './urls';

/** Up to this size, a client gets no byte before all are checked. A shell runs the beginning of a broken script. */
const HELD_WHOLE = 8 * 1024 * 1024;
/** How far a body that has outgrown the locked one is read, to name its digest. */
const MOST_SURPLUS = 256 * 1024 * 1024;

/** Gives a command what a lock lists, and nothing else. Each of its findings fails the run. */
export class FrozenGate extends LockGate {
  /** Requests that tools make now and then and do without, as `METHOD URL`. Unlisted, they fail only themselves. */
  optional: readonly RegExp[] = [];
  private readonly checking = new Set<Promise<void>>();
  private readonly keeping: Promise<void>[] = [];

  unreadable(what: string, reply: Reply): void {
    throw this.violation(what, 'ngcache cannot read it, and so cannot check it', reply);
  }

  /** A client may have made do with the beginning of a large body, so that is still checked. */
  async settle(): Promise<void> {
    await Promise.allSettled(this.checking);
    await Promise.all(this.keeping);
  }

  protected other(request: CacheRequest, reply: Reply, onward: Onward): void {
    if (this.lock.unchecked.has(`${request.target.origin.url} ${request.method}`)) onward(request, reply);
    else reply.problem(this.unlisted(request, reply));
  }

  protected async read(passage: Passage): Promise<void> {
    const { request, reply } = passage;
    const { method } = request;
    const answers = this.lock.answersTo(lockedUrl(request.key), method, acceptOf(request));
    const isRepository = this.lock.repositories.has(repositoryOf(request) ?? '');
    if (answers.length === 0 && !isRepository) throw this.unlisted(request, reply);
    const wanted = answers.filter(({ status }) => !isSetback(status));
    if (wanted.length === 0 && !isRepository && answers[0]!.status !== 401) {
      // The locked run did without it, such as a mirror that was down.
      reply.decide({ result: 'local', reason: 'generated' });
      return sendWithoutBody(reply, method, ownHead(answers[0]!.status, {}, 0, this.engine.clock()));
    }
    const copy = isRepository || request.ruling.bypass ? undefined : await this.bestCopy(request, wanted);
    const isToConfirm = copy !== undefined && this.needsOrigin(request, copy);
    if (copy && !isToConfirm && (await this.sendCopy(passage, copy))) return;

    let incoming = await this.fetch(passage, isToConfirm || request.sha256 !== undefined);
    const { head } = incoming;
    const isAsLocked = !isDownload(method, head) && wanted.some((one) => fits(answerOf(request, head), one));
    if (isToConfirm && !isAsLocked && classOf(head.status) === classOf(copy.answer.status)) {
      incoming.body.destroy();
      if (await this.sendCopy(passage, copy)) return;
      incoming = await this.fetch(passage, false);
    }
    if (isRepository && isAdvertisement(incoming.head)) return this.advertise(passage, incoming);
    const checking = this.check(passage, incoming, answers).finally(() => this.checking.delete(checking));
    this.checking.add(checking);
    return checking;
  }

  protected async gitPost(passage: Passage): Promise<void> {
    const { reply } = passage;
    const refs = this.lock.repositories.get(repositoryOf(passage.request) ?? '');
    if (!refs) throw this.unlisted(passage.request, reply);
    const { request, listing, refusal } = await readPost(passage.request, reply, this.engine.clock());
    if (refusal) throw this.violation(nameOf(request), refusal, reply);
    if (!listing) return passage.pass(request);
    // The origin still says whether this client may see the repository.
    const incoming = await passage.ask(request, passage.left);
    incoming.body.resume();
    if (incoming.head.status !== 200) return sendWithoutBody(reply, 'POST', incoming.head);
    const listed = inOrder(refs).filter(({ name }) => hasPrefix(name, listing.prefixes));
    sendListing(reply, incoming, encodeListing(listing, listed));
  }

  /** A HEAD is to describe the locked body, and not a newer one with the same status. */
  private async bestCopy(request: CacheRequest, wanted: readonly Answer[]): Promise<Copy | undefined> {
    const downloads = (
      request.method === 'HEAD' ? this.lock.answersTo(lockedUrl(request.key), 'GET', acceptOf(request)) : []
    ).filter(({ sha256, status }) => sha256 && wanted.some((answer) => answer.status === status));
    return (await this.copyFor(request, downloads)) ?? this.copyFor(request, wanted);
  }

  /** Whether the origin is asked before a copy is used: for a login, or for a signature or a cookie that is current. */
  private needsOrigin({ ruling }: CacheRequest, { variant, answer }: Copy): boolean {
    if (this.engine.cache.settings().offline) return false;
    const isPerishable = answer.location && (answer.location.includes(HIDDEN) || variant.record.cookieOwner);
    return Boolean(isPerishable) || !isEveryones(variant, ruling);
  }

  private async sendCopy(passage: Passage, copy: Copy): Promise<boolean> {
    const { request, reply } = passage;
    if (copy.key === request.key) this.keep(request, copy.answer);
    if (copy.answer.status < 300) return this.deliver(passage, copy);
    reply.decide({ result: 'hit', reason: 'locked' });
    const { variant } = copy;
    sendWithoutBody(reply, request.method, variant.head.withFields(variant.fieldsFor(this.asCacheSees(request))));
    return true;
  }

  /** Unless it `trustsStore`, what is stored may be another version than the origin's, however fresh. */
  private fetch({ request, left, ask }: Passage, trustsStore: boolean): Promise<Incoming> {
    const now = this.engine.clock();
    const whole = forWhole(request, now);
    const asked: CacheRequest = repositoryOf(request)
      ? withFields(whole, whole.head.received.without('accept-encoding'), now)
      : { ...whole, reload: trustsStore || lfsObjectAt(request.key) ? 'any' : 'validate' };
    // From the head on, `check` says when to stop.
    const waiting = new AbortController();
    const giveUp = (): void => waiting.abort();
    left.addEventListener('abort', giveUp);
    return ask(asked, waiting.signal).finally(() => left.removeEventListener('abort', giveUp));
  }

  private async advertise({ request, reply }: Passage, incoming: Incoming): Promise<void> {
    const refs = inOrder(this.lock.refsOf(repositoryOf(request)!));
    sendListing(reply, incoming, advertising(await wholeOf(incoming.body), refs));
  }

  private async check({ request, reply, left }: Passage, { head, body }: Incoming, answers: Answer[]): Promise<void> {
    const changed = (got: string): Problem => {
      const locked = answers.map(described).join(' or ') || 'a git repository';
      return this.violation(nameOf(request), `the lock has ${locked}, but got ${got}`, reply);
    };
    if (!isDownload(request.method, head)) {
      const got = answerOf(request, head);
      const isLocked = answers.some((answer) => fits(got, answer));
      if (!isLocked && !isSetback(head.status)) throw (body.destroy(), changed(described(got)));
      sendWithoutBody(reply, request.method, head);
      // It has to end before the cache has it.
      await wholeOf(body).catch(() => {});
      return isSetback(head.status) ? undefined : this.keep(request, got);
    }
    const largest = Math.max(0, ...answers.map(({ size = 0 }) => size));
    const limit = 2 * largest + MOST_SURPLUS;
    const digest = new ContentDigest(head.fields, limit);
    let mayFit =
      head.fields.has('content-encoding') || answers.some(({ size }) => (head.contentLength ?? size) === size);
    const holds = largest > HELD_WHOLE ? HELD_WHOLE : Infinity;
    const delivery = new Delivery(asAnswered(request, this.engine.clock()), reply, head, holds);
    const dropUnseen = (): void => void (delivery.hasBegun || body.destroy());
    if (left.aborted) dropUnseen();
    left.addEventListener('abort', dropUnseen);
    body.once('error', (error) => {
      if (delivery.hasBegun && !this.findings.has(nameOf(request)))
        this.findings.set(nameOf(request), `it broke off, and its beginning was sent unchecked: ${messageOf(error)}`);
    });
    for await (const bytes of body as AsyncIterable<Buffer>) {
      await digest.add(bytes);
      if (digest.size > limit) throw changed(`more than ${limit} bytes`);
      // A coding may take more room than what it holds.
      mayFit &&= digest.size <= largest + HELD_WHOLE;
      if (mayFit) await delivery.add(bytes);
    }
    const coded = this.readsCoded(request, head) ? digest.coded : undefined;
    const got = answerOf(request, head, await digest.end());
    const same = answers.filter((answer) => isSame(got, answer));
    if (!mayFit || same.length === 0) throw changed(described(got));
    if (coded && !same.some((answer) => coded === (answer.coded ?? answer.sha256)))
      throw changed(`sha256:${coded}, which is that in a coding that the client did not ask for`);
    this.keep(request, got);
    delivery.end();
  }

  private keep(request: CacheRequest, answer: Answer): void {
    this.keeping.push(this.copies.keep(request, answer).catch(() => {}));
  }

  private unlisted(request: CacheRequest, reply: Reply): Problem {
    const name = nameOf(request);
    const problem = this.violation(name, 'it is not in the lock', reply);
    if (this.optional.some((pattern) => pattern.test(name))) this.findings.delete(name);
    return problem;
  }

  /** A 403, because clients try a 5xx again for minutes. */
  private violation(name: string, why: string, reply: Reply): Problem {
    this.findings.set(name, why);
    reply.decide({ result: 'error', reason: 'frozen' });
    // It quotes the origin, and `curl | sh` runs the body of a refusal too.
    const inert = `${name}: ${why}`.replace(/[;&|<>$`]/g, escapeByte);
    return new Problem('http_request_denied', `The run is frozen. ${inert}`);
  }
}

function nameOf({ method, key }: CacheRequest): string {
  return `${method} ${lockedUrl(key)}`;
}

/** Of a HEAD for which only a GET is listed, no more than the status can be checked. */
function fits(got: Answer, locked: Answer): boolean {
  if (got.method === locked.method) return isSame(got, locked);
  const namesOther = got.version?.startsWith('sha256:') && got.version !== `sha256:${locked.sha256}`;
  return got.status === locked.status && got.location === locked.location && !namesOther;
}

function classOf(status: number): number {
  return status === 401 ? 0 : Math.floor(status / 100);
}
