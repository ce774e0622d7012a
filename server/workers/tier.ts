import type { Cache } from '../../cache/cache';
import type { Question, SharedOutcome, SharedTier } from '../../cache/shared/tiers';
import { type CacheRequest, originRequest, type Reply, type Upstream } from '../../cache/contract';
import { Claims } from '../../cache/shared/claims';
import type { EntryFilter } from '../../cache/entry';
import { isUnshareable } from '../../cache/locks';
import { resuming } from '../../cache/downloads/resume';
import { NO_FLOW, type Sink } from '../../copier/contract';
import { RequestHead } from '../../policy/caching/request';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import type { Remote } from './channel';
import { handOff, WorkerLost } from './hand-off';
import type { PrimaryMethods } from './methods';
import type { PrivateAddress } from './private-socket';

/** After this many workers have gone from under a request, it is served where it is. */
const MOST_HAND_OFFS = 3;

/**
 * Has one worker at a time deal with the origin for a URL. The others pass their requests to it, so that collapsing,
 * ranges and variants work across workers exactly as they do within one.
 */
export class WorkerTier implements SharedTier {
  private readonly owned: Claims<true>;
  /** Requests that stay in this worker, whoever owns their URL by now. */
  private readonly staying = new WeakSet<CacheRequest>();

  constructor(
    private readonly cache: Cache,
    private readonly primary: Remote<PrimaryMethods>,
  ) {
    this.owned = new Claims(
      (key) => cache.isBusyWith(key),
      (key) => void primary.release(key).catch(() => {}),
    );
  }

  ask({ request, reply }: Question): Promise<SharedOutcome> | undefined {
    return this.staying.has(request) || this.owned.get(request.key) ? undefined : this.claim(request, reply);
  }

  async announce(filter: EntryFilter): Promise<void> {
    if (this.cache.store.isReadOnly && 'url' in filter) await this.primary.invalidate(filter.url).catch(() => {});
  }

  /** For a request that another worker has passed here. */
  accept(request: CacheRequest, reply: Reply): void {
    this.staying.add(request);
    this.cache.handle(request, reply);
  }

  private async claim(request: CacheRequest, reply: Reply): Promise<SharedOutcome> {
    for (let handOffs = 0; handOffs < MOST_HAND_OFFS; handOffs++) {
      const owner = await this.primary.claim(request.key).catch(() => undefined);
      if (owner === undefined) break;
      if (!reply.isOpen || (await new Promise((settle) => this.passTo(owner, request, new UnlessLost(reply, settle)))))
        return 'answered';
    }
    this.owned.add(request.key, request.key, true);
    this.staying.add(request);
    // The last owner may have stored it a moment ago.
    await this.cache.store.reload(request.key);
    return 'news';
  }

  private passTo(owner: PrivateAddress, request: CacheRequest, reply: Reply): void {
    const { cache } = this;
    let isFirst = true;
    const upstream: Upstream = {
      send({ fields }, sink) {
        // The rest of an answer that broke off is asked of this worker's cache, which finds the URL a new owner.
        if (!isFirst)
          return cache.handle({ ...request, head: new RequestHead(fields, cache.clock()) }, replyInto(sink));
        isFirst = false;
        handOff(owner, request, sink, (decision) => {
          reply.decide(decision);
          const { notStored, originStatus = 0 } = decision;
          if (notStored && isUnshareable(notStored, originStatus)) cache.locks.rememberUnshareable(request.key, false);
        });
      },
    };
    resuming(upstream, cache.settings).send(originRequest(request), reply);
  }
}

/** Says whether the other worker answers, or goes before the client has been sent anything. */
class UnlessLost extends ForwardingReply {
  private isAnswered = false;

  constructor(
    next: Reply,
    private readonly settle: (isAnswered: boolean) => void,
  ) {
    super(next);
  }

  override head(head: ResponseHead): void {
    this.settle((this.isAnswered = true));
    super.head(head);
  }

  override problem(error: Error): void {
    const isLost = error instanceof WorkerLost && !this.isAnswered;
    if (!isLost) super.problem(error);
    this.settle(!isLost);
  }
}

function replyInto(sink: Sink): Reply {
  const reply: Reply & { isOpen: boolean } = {
    isOpen: true,
    decide() {},
    whole: () => false,
    start: (flow) =>
      sink.start({
        abort: () => ((reply.isOpen = false), flow.abort()),
        pause: () => flow.pause(),
        resume: () => flow.resume(),
      }),
    head: (head) => sink.head(head),
    chunk: (bytes, offset) => sink.chunk(bytes, offset),
    done: (trailers) => sink.done(trailers),
    problem: (error) => reply.isOpen && sink.problem(error),
  };
  reply.start(NO_FLOW);
  return reply;
}
