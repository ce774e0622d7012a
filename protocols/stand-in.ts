import type { Reply } from '../cache/contract';
import { Fields } from '../http/fields';
import { formatHttpDate } from '../http/date';
import { Problem } from '../http/problem';
import { ResponseHead } from '../policy/caching/response';
import type { Decision } from '../policy/decision';
import { ForwardingReply } from '../proxy/forwarding-reply';
import type { ProtocolHost } from '../proxy/protocol';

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
    const now = this.host.cache.clock();
    const body = Buffer.from(JSON.stringify(json));
    const all = Fields.of({
      Date: formatHttpDate(now),
      'Content-Type': 'application/json',
      'Cache-Control': 'no-store',
      ...fields,
      'Content-Length': String(body.length),
    });
    this.next.decide({ result: 'local', reason: 'generated' });
    this.next.head(new ResponseHead(status, status === 200 ? 'OK' : 'Unauthorized', all, now));
    if (this.method !== 'HEAD') this.next.chunk(body, 0);
    this.next.done();
  }
}
