import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import { Problem, type ProblemType } from '../../http/problem';
import type { ResponseHead } from '../../policy/caching/response';
import type { Target } from '../../http/target';
import { continuingFields, isPartOf, strongValidator } from '../../policy/caching/validation';
import type { CacheSettings, OriginRequest, Upstream } from '../contract';

/** However much each try brings, one response gets no more than this many. */
const MOST_RESUMPTIONS = 200;

/** An origin that talks nonsense, or a proxy that is offline or closing, will not do better in a moment. */
const FINAL: ReadonlySet<ProblemType> = new Set(['http_protocol_error', 'destination_unavailable']);

/** The origin cannot supply more bytes of the version that was begun. */
export class VersionLost extends Problem {
  constructor({ origin }: Target, answer: ResponseHead) {
    const change = answer.status === 206 ? 'sent another range or version' : `answered ${answer.status}`;
    super('http_response_incomplete', `Asked for the rest of a body, ${origin.url} ${change}.`);
  }
}

/** Whoever was fetching the body has cut it on purpose, or has tried to resume it already. */
export class GivenUp extends Problem {}

/** Whether an answer to a request for more bytes is a passing failure, which says nothing about the version. */
export function isTransient(answer: ResponseHead): boolean {
  return answer.status >= 500 || answer.status === 429 || answer.status === 408;
}

/** Continues a response that breaks off, with Range and If-Range. The sink sees one unbroken response. */
export function resuming(upstream: Upstream, settings: () => CacheSettings): Upstream {
  return {
    send(request, sink) {
      const resumable = request.method === 'GET' && !request.upload;
      upstream.send(request, resumable ? new Resumption(upstream, request, sink, settings) : sink);
    },
  };
}

class Resumption implements Sink, Flow {
  private flow: Flow = NO_FLOW;
  private first: ResponseHead | undefined;
  private received = 0;
  /** What `received` must come to, once a continuation has said so. */
  private expected: number | undefined;
  private fruitless = 0;
  private total = 0;
  private paused = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly upstream: Upstream,
    private readonly request: OriginRequest,
    private readonly sink: Sink,
    private readonly settings: () => CacheSettings,
  ) {}

  start(flow: Flow): void {
    this.flow = flow;
    if (!this.first) this.sink.start(this);
    else if (this.paused) flow.pause();
  }

  interim(head: ResponseHead): void {
    if (!this.first) this.sink.interim?.(head);
  }

  head(head: ResponseHead): void {
    if (!this.first) return this.sink.head((this.first = head));
    const range = head.contentRange;
    const wanted = this.rest(this.first);
    const continues = range?.start === wanted.start && range.end === Math.min(wanted.end, range.length);
    if (continues && isPartOf(head, this.first, this.first.fullLength)) {
      this.expected = this.received + range.end - range.start;
      return;
    }
    this.flow.abort();
    const lost = new VersionLost(this.request.target, head);
    if (isTransient(head)) this.problem(new Problem(lost.type, lost.message));
    else this.sink.problem(lost);
  }

  chunk(bytes: Buffer): void {
    const offset = this.received;
    this.received += bytes.length;
    this.fruitless = 0;
    if (this.received <= (this.expected ?? Infinity)) return this.sink.chunk(bytes, offset);
    this.flow.abort();
    this.sink.problem(new VersionLost(this.request.target, this.first!));
  }

  done(trailers?: Fields, doubt?: string): void {
    if (this.received === (this.expected ?? this.received)) return this.sink.done(trailers, doubt);
    this.problem(new Problem('http_response_incomplete', 'The origin sent fewer bytes than it said.'));
  }

  problem(error: Error): void {
    const { first } = this;
    const { retries, retryDelay } = this.settings();
    const validator = first && (first.status === 200 || first.contentRange) ? strongValidator(first) : undefined;
    const brokeOff = error instanceof Problem && error.isOutage && !FINAL.has(error.type);
    if (
      !first ||
      validator === undefined ||
      !brokeOff ||
      error instanceof GivenUp ||
      this.fruitless >= retries ||
      ++this.total > MOST_RESUMPTIONS
    ) {
      return this.sink.problem(error);
    }
    const fields = continuingFields(this.request.fields, this.rest(first), validator);
    const delay = this.fruitless === 0 ? 0 : retryDelay * 2 ** (this.fruitless - 1);
    this.fruitless++;
    this.flow = NO_FLOW;
    this.timer = setTimeout(() => this.upstream.send({ ...this.request, fields }, this), delay);
  }

  abort(): void {
    clearTimeout(this.timer);
    this.flow.abort();
  }

  pause(): void {
    this.paused = true;
    this.flow.pause();
  }

  resume(): void {
    this.paused = false;
    this.flow.resume();
  }

  private rest({ contentRange }: ResponseHead): { start: number; end: number } {
    return { start: (contentRange?.start ?? 0) + this.received, end: contentRange?.end ?? Infinity };
  }
}
