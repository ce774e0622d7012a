import type { Client, Reply } from '../../cache/contract';
import { type Flow, NO_FLOW } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import type { ResponseHead } from '../../policy/caching/response';
import { type Target, typedTarget } from '../../http/target';
import type { Exchange } from '../exchange';
import { ForwardingReply } from '../forwarding-reply';
import type { CompiledFilter } from './registry';
import type { Filter, FilterRequest } from './types';
import { editedFields, headersOf, sendResponse } from './web';

interface Filtered {
  readonly target: Target;
  readonly head: RequestHead;
  /** Where the response goes: through the after filters, if there are any. */
  readonly reply: Reply;
}

/** Runs the before filters. Resolves to undefined if one of them has answered, and rejects if one throws. */
export async function runFilters(
  filters: readonly CompiledFilter[],
  exchange: Exchange,
  { address, user }: Client,
  target: Target,
  head: RequestHead,
): Promise<Filtered | undefined> {
  const ordered = filters.toSorted((a, b) => (a.filter.order ?? 0) - (b.filter.order ?? 0));
  const { method } = exchange.incoming;
  const headers = headersOf(head.fields);
  const request: FilterRequest = { method, url: target.url, headers, client: { address, user } };
  try {
    for (const { filter, matches } of ordered) {
      const answer = filter.before && matches(request.url) ? await filter.before(request) : undefined;
      if (!isResponse(answer)) continue;
      answerWith(answer, exchange);
      return undefined;
    }
    const after = ordered.filter(
      ({ filter, matches }) => filter.after && (matches(target.url) || matches(request.url)),
    );
    return {
      target: request.url === target.url ? target : typedTarget(String(request.url)),
      head: new RequestHead(editedFields(head.fields, headers), exchange.startedAt),
      reply:
        after.length === 0
          ? exchange
          : new AfterFilters(
              exchange,
              after.map(({ filter }) => filter),
              request,
            ),
    };
  } catch (error) {
    throw filterFailure(error);
  }
}

/** Holds a response back until the after filters have seen its head. */
class AfterFilters extends ForwardingReply {
  private flow: Flow = NO_FLOW;
  /** What has arrived while the filters run. */
  private held: (() => void)[] | undefined;

  constructor(
    private readonly exchange: Exchange,
    private readonly filters: readonly Filter[],
    private readonly request: FilterRequest,
  ) {
    super(exchange);
  }

  override whole(): boolean {
    return false;
  }

  override start(flow: Flow): void {
    super.start((this.flow = flow));
  }

  override head(head: ResponseHead): void {
    this.held = [];
    this.flow.pause();
    this.filter(head).catch((error: unknown) => {
      this.exchange.problem(filterFailure(error));
      this.flow.abort();
    });
  }

  override chunk(bytes: Buffer, offset: number): void {
    this.whenFiltered(() => super.chunk(bytes, offset));
  }

  override done(trailers?: Fields): void {
    this.whenFiltered(() => super.done(trailers));
  }

  override problem(error: Error): void {
    this.whenFiltered(() => super.problem(error));
  }

  private async filter(head: ResponseHead): Promise<void> {
    const { status } = head;
    const response = { status, headers: headersOf(head.fields), decision: this.exchange.decision };
    for (const filter of this.filters) {
      const answer = [filter.status ?? status].flat().includes(status)
        ? await filter.after!(response, this.request)
        : undefined;
      if (!isResponse(answer)) continue;
      // `held` stays, so that nothing more of the replaced response gets through.
      answerWith(answer, this.exchange);
      return this.flow.abort();
    }
    const held = this.held!;
    super.head(head.withFields(editedFields(head.fields, response.headers)));
    this.held = undefined;
    for (const step of held) step();
    this.flow.resume();
  }

  private whenFiltered(step: () => void): void {
    if (this.held) this.held.push(step);
    else step();
  }
}

function isResponse(value: unknown): value is Response {
  return Object.prototype.toString.call(value) === '[object Response]';
}

function answerWith(response: Response, exchange: Exchange): void {
  exchange.decide({ result: 'local', reason: 'generated' });
  sendResponse(response, exchange.incoming.method, exchange, exchange.startedAt);
}

/** What was thrown goes to the log, not to the client. */
function filterFailure(cause: unknown): Problem {
  return new Problem('proxy_internal_error', 'A filter failed.', { cause });
}
