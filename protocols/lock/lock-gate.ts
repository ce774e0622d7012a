import type { CacheRequest, Reply } from '../../cache/contract';
import { ALL_TRIES } from '../../cache/phases/next';
import { deliver } from '../../cache/phases/deliver';
import { matchesOffline } from '../../cache/selection';
import type { Variant } from '../../cache/variant';
import { type Flow, NO_FLOW } from '../../copier/contract';
import type { ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { hasHad, mayHaveOffline } from '../../policy/sharing/audience';
import type { Engine } from '../../proxy/engine';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import type { Gate } from '../../proxy/gate';
import type { Onward } from '../../proxy/mirrors/contract';
import { type Incoming, receive } from '../git/streams';
import { asAnswered, forWhole, isCodedUnasked } from './answers';
import { Copies, type Copy } from './copies';
import type { Answer, Lock } from './lock';
import { isGitPost } from './refs';
import { forToken, sendIfToken } from './tokens';
import { lockedUrl } from './urls';

/** One request on its way through the gate. */
export interface Passage {
  readonly request: CacheRequest;
  readonly reply: Reply;
  /** Aborted when the client leaves. */
  readonly left: AbortSignal;
  /** Sends a request to the protocols and the cache. What they decide is told to the client. */
  readonly ask: (request: CacheRequest, signal: AbortSignal) => Promise<Incoming>;
  /** Leaves the client to them. */
  pass(request: CacheRequest): void;
}

/** What writing a lock and holding a command to one have in common. */
export abstract class LockGate implements Gate {
  /** What to tell the user, by request. */
  readonly findings = new Map<string, string>();
  /** Set where the bodies are only stored, so that their coding does not matter. */
  takesAnyCoding = false;
  protected readonly copies: Copies;
  protected readonly pending = new Set<Promise<void>>();

  constructor(
    protected readonly engine: Engine,
    readonly lock: Lock,
  ) {
    this.copies = new Copies(engine.cache);
  }

  handle(request: CacheRequest, reply: Reply, onward: Onward): void {
    const isRead = (request.method === 'GET' || request.method === 'HEAD') && !request.upload;
    if (request.ruling.mayBeToken && request.method === 'POST') return onward(request, reply);
    if (!isRead && !isGitPost(request)) return this.other(request, reply, onward);
    const leaving = new AbortController();
    const client = new Leaving(reply, () => leaving.abort());
    const ask: Passage['ask'] = (asked, signal) => receive((own) => onward(asked, new Deciding(own, reply)), signal);
    const passage = {
      request,
      reply: client,
      left: leaving.signal,
      ask,
      pass: (asked: CacheRequest) => onward(asked, reply),
    };
    const work = (isRead ? this.readUnlessToken(passage) : this.gitPost(passage))
      .catch((error: Error) => reply.problem(error))
      .finally(() => this.pending.delete(work));
    this.pending.add(work);
  }

  abstract unreadable(what: string, reply: Reply): void;
  /** Call it when the command has ended. */
  abstract settle(): Promise<void>;
  protected abstract read(passage: Passage): Promise<void>;
  protected abstract gitPost(passage: Passage): Promise<void>;
  protected abstract other(request: CacheRequest, reply: Reply, onward: Onward): void;

  /** The newest response among these answers, in the store or else the bucket, that the sharing rule lets it have. */
  protected async copyFor(asked: CacheRequest, answers: readonly Answer[]): Promise<Copy | undefined> {
    const { shared } = this.engine.cache;
    const request = this.asCacheSees(forWhole(asked, this.engine.clock()));
    // Among several, such as a 404 and then a file for a login, only the origin can say which is a newcomer's.
    const mayHave = (variant: Variant): boolean =>
      matchesOffline(variant, request) &&
      mayHaveOffline(request, variant) &&
      (answers.length === 1 || hasHad(request, variant.audience));
    const stored = async (): Promise<Copy | undefined> => {
      const copies = (await Promise.all(answers.map((answer) => this.copies.find(request, answer))))
        .flat()
        .filter(({ variant }) => mayHave(variant) && !shared.distrusts(variant))
        .sort((a, b) => b.variant.record.receivedAt - a.variant.record.receivedAt);
      for (const copy of copies)
        if (!this.readsCoded(asked, copy.variant.head) || (await this.copies.isCodedAsLocked(copy))) return copy;
      return undefined;
    };
    await shared.catchingUp;
    const copy = await stored();
    if (copy || shared.isEmpty || request.method !== 'GET') return copy;
    const taken = await Promise.all(answers.map((answer) => this.copies.takeShared(request, answer, mayHave)));
    return taken.includes(true) ? stored() : undefined;
  }

  /** False if its body turns out to be lost, before anything was sent. */
  protected async deliver({ request, reply }: Passage, { key, variant }: Copy): Promise<boolean> {
    const asked = { ...this.asCacheSees(asAnswered(request, this.engine.clock())), key };
    const decision = { result: 'hit', reason: 'locked' } as const;
    return !(await deliver(this.engine.cache, asked, reply, { phase: 'deliver', variant, decision, tries: ALL_TRIES }));
  }

  /** Whether the client takes the coded bytes for the file. A coding has room for text that its decoder skips. */
  protected readsCoded(request: CacheRequest, head: ResponseHead): boolean {
    return !this.takesAnyCoding && isCodedUnasked(request, head);
  }

  protected asCacheSees(request: CacheRequest): CacheRequest {
    return this.engine.protocols.reduce((seen, protocol) => protocol.identify?.(seen) ?? seen, request);
  }

  private async readUnlessToken(passage: Passage): Promise<void> {
    const { request, reply, left, ask } = passage;
    const mayBeToken =
      request.ruling.mayBeToken && request.method === 'GET' && !this.lock.answers.has(lockedUrl(request.key));
    if (mayBeToken && (await sendIfToken(reply, await ask(forToken(request, this.engine.clock()), left)))) return;
    return this.read(passage);
  }
}

class Deciding extends ForwardingReply {
  constructor(
    next: Reply,
    private readonly client: Reply,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    this.client.decide(decision);
  }

  override interim(): void {}
}

/** Tells when the client leaves, whichever source is answering it by then. */
class Leaving extends ForwardingReply {
  constructor(
    next: Reply,
    private readonly onLeft: () => void,
  ) {
    super(next);
    this.start(NO_FLOW);
  }

  override start(flow: Flow): void {
    super.start({ abort: () => (flow.abort(), this.onLeft()), pause: () => flow.pause(), resume: () => flow.resume() });
  }
}
