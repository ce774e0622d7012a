import type { Reply } from '../../cache/contract';
import type { Variant } from '../../cache/variant';
import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import type { ProtocolFactory } from '../../proxy/protocol';

/** How long an index waits for a worker that does not answer, in milliseconds. */
const LONGEST_WAIT = 5000;

/** The client of a new index may ask any worker for the files next, so it gets the end once all know them to be stale. */
export function holdingIndexes(settle: () => Promise<void>): ProtocolFactory {
  return ({ cache }) => ({
    take(request, reply) {
      if (request.method !== 'GET' || !request.ruling.rules.some((rule) => rule.marksStale)) return false;
      cache.handle(request, new IndexReply(reply, settle));
      return true;
    },
  });
}

class IndexReply extends ForwardingReply {
  private mayBeNew = false;
  /** The head or the latest chunk, with which the client might have all of the answer. */
  private held: (() => void) | undefined;

  constructor(
    next: Reply,
    private readonly settle: () => Promise<void>,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    this.mayBeNew = decision.result !== 'hit' && decision.originStatus !== 304;
    super.decide(decision);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    return !this.mayBeNew && super.whole(variant, bytes, age);
  }

  override head(head: ResponseHead): void {
    if (this.mayBeNew) this.held = () => super.head(head);
    else super.head(head);
  }

  override chunk(bytes: Buffer, offset: number): void {
    const { held } = this;
    if (!held) return super.chunk(bytes, offset);
    this.held = () => super.chunk(bytes, offset);
    held();
  }

  override done(trailers?: Fields): void {
    const { held } = this;
    if (!held) return super.done(trailers);
    const late = new Promise((resolve) => setTimeout(resolve, LONGEST_WAIT).unref());
    Promise.race([this.settle().catch(() => {}), late])
      .then(() => (held(), super.done(trailers)))
      .catch((error: Error) => super.problem(error));
  }
}
