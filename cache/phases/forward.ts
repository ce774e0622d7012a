import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import type { ResponseHead } from '../../policy/caching/response';
import { type CacheRequest, originRequest, type Reply, type Upstream } from '../contract';
import type { CacheLock, CacheLocks, Failure } from '../locks';
import type { Publication, SharedTiers } from '../shared/tiers';

/** What it takes to ask the origin. */
export interface Forwarding {
  readonly upstream: Upstream;
  readonly locks: CacheLocks;
  readonly shared: SharedTiers;
}

/** The head of the origin's answer. The body is held back until a phase has said where it goes. */
export interface Answer extends Flow {
  readonly response: ResponseHead;
  /** The phase that deals with the answer releases it. */
  readonly lock: CacheLock;
  readonly publication: Publication | undefined;
  pipeTo(sink: Sink): void;
}

/** Sends a request under a cache lock. Never settles if its client and all who wait for it leave before the head. */
export function forward(
  { upstream, locks, shared }: Forwarding,
  request: CacheRequest,
  reply: Reply,
  fields: Fields,
  { lock: name, isBackground }: { lock?: string; isBackground?: boolean },
): Promise<Answer | Failure> {
  return new Promise((resolve) => {
    const lock = locks.take(request, name);
    const answer = new HeldAnswer(lock, shared.publication(request), (outcome) => {
      lock.onDeserted = undefined;
      if (outcome !== answer) locks.release(lock, outcome as Failure);
      resolve(outcome);
    });
    lock.onDeserted = () => {
      if (reply.isOpen || isBackground || lock.hasWaiters) return;
      locks.release(lock, 'unshareable');
      answer.abort();
    };
    reply.start({ abort: () => lock.onDeserted?.(), pause: NO_FLOW.pause, resume: NO_FLOW.resume });
    answer.interim = (head) => reply.interim?.(head);
    upstream.send(originRequest(request, fields), answer);
  });
}

class HeldAnswer implements Answer, Sink {
  response!: ResponseHead;
  interim: Sink['interim'];
  private flow: Flow = NO_FLOW;
  private sink: Sink | undefined;
  /** No more than came in with the head: the next phase runs before the next read. */
  private held: ((sink: Sink) => void)[] = [];
  private isAborted = false;

  constructor(
    readonly lock: CacheLock,
    readonly publication: Publication | undefined,
    private readonly settle: (outcome: Answer | Failure) => void,
  ) {}

  pipeTo(sink: Sink): void {
    this.sink = sink;
    for (const step of this.held) if (!this.isAborted) step(sink);
    this.held.length = 0;
  }

  start(flow: Flow): void {
    this.flow = flow;
  }

  head(head: ResponseHead): void {
    this.response = head;
    this.settle(this);
  }

  chunk(bytes: Buffer, offset: number): void {
    if (this.sink) this.sink.chunk(bytes, offset);
    else this.held.push((sink) => sink.chunk(bytes, offset));
  }

  done(trailers?: Fields, doubt?: string): void {
    if (this.sink) this.sink.done(trailers, doubt);
    else this.held.push((sink) => sink.done(trailers, doubt));
  }

  problem(error: Error): void {
    if (!this.response) this.settle({ problem: Problem.from(error), isPurged: this.lock.isPurged });
    else if (this.sink) this.sink.problem(error);
    else this.held.push((sink) => sink.problem(error));
  }

  abort(): void {
    this.isAborted = true;
    this.flow.abort();
  }

  pause(): void {
    this.flow.pause();
  }

  resume(): void {
    this.flow.resume();
  }
}
