import type { Cache } from '../../cache/cache';
import type { Siblings, Visit } from '../../cache/context';
import { originRequest, type Reply, type Upstream } from '../../cache/contract';
import { Claims } from '../../cache/shared/claims';
import { resuming } from '../../cache/downloads/resume';
import { NO_FLOW, type Sink } from '../../copier/contract';
import { RequestHead } from '../../policy/caching/request';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import type { Remote } from './channel';
import { handOff, SiblingLost } from './hand-off';
import type { PrimaryMethods } from './primary';
import type { PrivateAddress } from './private-socket';

/** After this many workers have gone from under a request, it is served where it is. */
const MOST_HAND_OFFS = 3;

/**
 * Has one worker at a time deal with the origin for a URL. The others pass their requests to it, so that crowds,
 * ranges and variants work across workers exactly as they do within one.
 */
export class WorkerSiblings implements Siblings {
  private readonly owned: Claims<true>;

  constructor(
    private readonly cache: Cache,
    private readonly primary: Remote<PrimaryMethods>,
  ) {
    this.owned = new Claims(cache, (key) => void primary.release(key).catch(() => {}));
  }

  owns(key: string): boolean {
    return this.owned.get(key) !== undefined;
  }

  claim(visit: Visit, handOffs: number = 0): void {
    const { key } = visit.request;
    const claimed =
      handOffs < MOST_HAND_OFFS ? this.primary.claim(key).catch(() => undefined) : Promise.resolve(undefined);
    void claimed.then((owner) => {
      if (owner !== undefined)
        return visit.reply.isOpen ? this.passTo(owner, visit, () => this.claim(visit, handOffs + 1)) : undefined;
      this.owned.add(key, key, true);
      // The last owner may have stored it a moment ago.
      visit.skipsMemory = true;
      this.cache.lookAgain(visit);
    });
  }

  private passTo(owner: PrivateAddress, { request, reply }: Visit, claimAgain: () => void): void {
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
          if (decision.notStored) cache.crowds.rememberUnshareable(request.key, false);
        });
      },
    };
    resuming(upstream, cache.settings).send(originRequest(request), new UnlessLost(reply, claimAgain));
  }
}

/** Starts a request over if its worker goes before the client has been sent anything. */
class UnlessLost extends ForwardingReply {
  private isAnswered = false;

  constructor(
    next: Reply,
    private readonly startOver: () => void,
  ) {
    super(next);
  }

  override head(head: ResponseHead): void {
    this.isAnswered = true;
    super.head(head);
  }

  override problem(error: Error): void {
    if (error instanceof SiblingLost && !this.isAnswered) this.startOver();
    else super.problem(error);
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
