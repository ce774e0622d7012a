import type { CacheRequest, Reply } from '../../cache/contract';
import { isSetback } from '../../policy/caching/offline';
import type { Onward } from '../../proxy/mirrors/contract';
import type { Incoming } from '../git/streams';
import { parseAdvertisement, parseListing, type Ref } from '../git/wire/refs';
import { acceptOf, answerOf, asAnswered, choosingAccept, forWhole, isDownload, withFields } from './answers';
import { ContentDigest } from '../../http/content-digest';
import { Delivery } from './delivery';
import { type Answer, isSame } from './lock';
import { LockGate, type Passage } from './lock-gate';
import { isAdvertisement, readPost, repositoryOf, sendListing, wholeOf } from './refs';
import { lockedUrl } from './urls';

/** After the command, how long a response that states no length may take, in milliseconds. It may have no end. */
const PATIENCE = 5000;
const NOT_FROZEN = 'a frozen run will refuse it';

/** Notes in a lock what a command downloads. */
export class WritingGate extends LockGate {
  /** One for each request that is not known to end. */
  private readonly unbounded = new Set<AbortController>();

  unreadable(what: string): void {
    this.findings.set(what, `ngcache cannot read it, so ${NOT_FROZEN}`);
  }

  /** A digest takes the whole body, even if the command wanted only its beginning. */
  async settle(): Promise<void> {
    const timer = setInterval(() => this.unbounded.forEach((one) => one.abort()), PATIENCE);
    await Promise.all(this.pending);
    clearInterval(timer);
  }

  protected other(request: CacheRequest, reply: Reply, onward: Onward): void {
    this.lock.unchecked.add(`${request.target.origin.url} ${request.method}`);
    onward(request, reply);
  }

  protected async read(passage: Passage): Promise<void> {
    const { request } = passage;
    const url = lockedUrl(request.key);
    // So that a file that is read in many ranges is hashed once.
    const known = request.head.ranges ? this.lock.answersTo(url, request.method, acceptOf(request)) : [];
    const copy = known.length === 1 && known[0]!.sha256 ? await this.copyFor(request, known) : undefined;
    if (copy && (await this.deliver(passage, copy))) return;
    const givingUp = new AbortController();
    this.unbounded.add(givingUp);
    try {
      const whole = forWhole(request, this.engine.clock());
      const plain = withFields(whole, whole.head.received.without('accept-encoding'), this.engine.clock());
      const incoming = await passage.ask(repositoryOf(request) ? plain : whole, givingUp.signal);
      if (incoming.head.contentLength !== undefined) this.unbounded.delete(givingUp);
      await this.note(passage, url, incoming);
    } catch (error) {
      if (givingUp.signal.aborted) this.findings.set(`${request.method} ${url}`, `it did not end, so ${NOT_FROZEN}`);
      else this.lock.add(url, { method: request.method as Answer['method'], status: 502 });
      throw error;
    } finally {
      this.unbounded.delete(givingUp);
    }
  }

  protected async gitPost(passage: Passage): Promise<void> {
    const { request, listing, refusal } = await readPost(passage.request, passage.reply, this.engine.clock());
    const repository = repositoryOf(request) ?? lockedUrl(request.key);
    if (refusal) this.findings.set(repository, `${refusal} A frozen run will refuse it`);
    if (!listing) return passage.pass(request);
    const incoming = await passage.ask(request, passage.left);
    const body = await wholeOf(incoming.body);
    if (incoming.head.status === 200) this.noteRefs(repository, parseListing(body));
    sendListing(passage.reply, incoming, body);
  }

  private async note({ request, reply, left }: Passage, url: string, incoming: Incoming): Promise<void> {
    const { head, body } = incoming;
    const repository = repositoryOf(request);
    if (repository && isAdvertisement(head)) {
      const bytes = await wholeOf(body);
      this.noteRefs(repository, parseAdvertisement(bytes).refs ?? []);
      return sendListing(reply, incoming, bytes);
    }
    const isEndless = head.mediaType === 'text/event-stream';
    if (isEndless) this.findings.set(`${request.method} ${url}`, `it is a stream of events, so ${NOT_FROZEN}`);
    const digest = isDownload(request.method, head) && !isEndless ? new ContentDigest(head.fields) : undefined;
    const delivery = new Delivery(asAnswered(request, this.engine.clock()), reply, head);
    for await (const bytes of body as AsyncIterable<Buffer>) {
      await digest?.add(bytes);
      await delivery.add(bytes);
      if (!digest && left.aborted) break;
    }
    delivery.end();
    if (isEndless) return;
    const coded = this.readsCoded(request, head) ? digest?.coded : undefined;
    const answer = { ...answerOf(request, head, await digest?.end()), coded, accept: choosingAccept(request, head) };
    const isRival = (other: Answer): boolean =>
      other.sha256 !== undefined && other.accept === answer.accept && !isSame(other, answer);
    if (answer.sha256 && this.lock.answers.get(url)?.some(isRival))
      this.findings.set(`GET ${url}`, 'it gave several bodies, and a frozen run takes any of them');
    this.lock.add(url, answer);
    if (!isSetback(head.status)) await this.copies.keep(request, answer);
  }

  private noteRefs(repository: string, listed: readonly Ref[]): void {
    const refs = this.lock.refsOf(repository);
    for (const ref of listed) {
      const known = refs.get(ref.name) ?? ref;
      if (known.id !== ref.id)
        this.findings.set(`${repository} ${ref.name}`, 'it moved, and its first commit is locked');
      else refs.set(ref.name, { ...ref, peeled: ref.peeled ?? known.peeled, target: ref.target ?? known.target });
    }
  }
}
