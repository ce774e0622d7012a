import type { Reply } from '../../cache/contract';
import { unzipped } from '../../http/content-coding';
import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import { answerIn, type BatchAnswer } from './batch';

const LARGEST_ANSWER = 16 * 1024 * 1024;

/** Resolves to the JSON that the client gets instead, if any. `answer` is undefined where it was not understood. */
type Review = (status: number, answer: BatchAnswer | undefined) => Promise<object | undefined>;

/** Holds back the answer to a batch request until it has been reviewed. One that is too large passes as it is. */
export class BatchReply extends ForwardingReply {
  private held: ResponseHead | undefined;
  private readonly chunks: Buffer[] = [];
  private size = 0;

  constructor(
    next: Reply,
    private readonly review: Review,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    const replays = decision.originStatus === 200 || decision.originStatus === 401;
    super.decide(replays ? { ...decision, replays } : decision);
  }

  override head(head: ResponseHead): void {
    this.held = head;
  }

  override chunk(bytes: Buffer, offset: number): void {
    if (!this.held) return super.chunk(bytes, offset);
    this.chunks.push(Buffer.from(bytes));
    if ((this.size += bytes.length) > LARGEST_ANSWER) this.send(this.held, Buffer.concat(this.chunks.splice(0)));
  }

  override done(trailers?: Fields): void {
    const head = this.held;
    if (!head) return super.done(trailers);
    const body = Buffer.concat(this.chunks);
    this.review(head.status, head.status === 200 ? decoded(head, body) : undefined)
      .then((json) => {
        if (json) this.sendJson(head, json);
        else this.send(head, body);
        super.done();
      })
      .catch((error: Error) => super.problem(error));
  }

  private sendJson(head: ResponseHead, json: object): void {
    const body = Buffer.from(JSON.stringify(json));
    const fields = head.fields.without('content-encoding', 'etag', 'content-md5', 'content-digest', 'repr-digest');
    this.send(head.withFields(fields.with('Content-Length', String(body.length))), body);
  }

  private send(head: ResponseHead, body: Buffer): void {
    this.held = undefined;
    super.head(head);
    if (body.length > 0) super.chunk(body, 0);
  }
}

function decoded({ fields }: ResponseHead, body: Buffer): BatchAnswer | undefined {
  try {
    return answerIn(unzipped(fields, body, LARGEST_ANSWER));
  } catch {
    return undefined;
  }
}
