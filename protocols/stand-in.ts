import type { Reply } from '../cache/contract';
import { Problem } from '../http/problem';
import type { ResponseHead } from '../policy/caching/response';
import type { Decision } from '../policy/decision';
import { ForwardingReply } from '../proxy/forwarding-reply';
import type { ProtocolHost } from '../proxy/protocol';
import { sendWhole, wholeOf } from './whole';

export interface LocalAnswer {
  readonly status: 200 | 401;
  readonly fields?: Record<string, string>;
  readonly json: unknown;
}

/** Offline, puts an answer of the proxy's own in place of a failure. `answer` may decline by giving undefined. */
export class StandIn extends ForwardingReply {
  private isAnswered = false;

  constructor(
    next: Reply,
    private readonly host: ProtocolHost,
    private readonly method: string,
    private readonly answer: () => Promise<LocalAnswer | undefined>,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    const isPassed = decision.result === 'pass' && (decision.originStatus === 200 || decision.originStatus === 401);
    super.decide(isPassed ? { ...decision, replays: true } : decision);
  }

  override head(head: ResponseHead): void {
    this.isAnswered = true;
    super.head(head);
  }

  override problem(error: Error): void {
    if (this.isAnswered || !this.host.settings().cache.offline || !Problem.from(error).isOutage)
      return super.problem(error);
    this.answer().then(
      (answer) => (answer ? this.send(answer) : super.problem(error)),
      () => super.problem(error),
    );
  }

  private send({ status, fields, json }: LocalAnswer): void {
    const body = Buffer.from(JSON.stringify(json));
    const answer = { status, fields: { 'Content-Type': 'application/json', ...fields }, body };
    this.next.decide({ result: 'local', reason: 'generated' });
    sendWhole(this.next, this.method, wholeOf(answer, this.host.cache.clock()));
  }
}
