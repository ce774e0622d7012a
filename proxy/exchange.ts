import { STATUS_CODES } from 'node:http';
import type { CacheRequest, Client, Clock, Reply } from '../cache/contract';
import type { Variant } from '../cache/variant';
import { type Flow, NO_FLOW } from '../copier/contract';
import { CACHE_NAME, cacheStatus, type Decision, proxyStatus } from '../policy/decision';
import { Fields } from '../http/fields';
import { formatHttpDate } from '../http/date';
import { Problem } from '../http/problem';
import { ResponseHead } from '../policy/caching/response';
import { editFields } from '../policy/rules/ruling';
import type { Origin } from '../http/target';
import type { IncomingRequest, Responder, ResponderListener } from './contract';
import type { Mirrored } from './mirrors/contract';

const VIA = `1.1 ${CACHE_NAME}`;
const UNDECIDED: Decision = { result: 'error', reason: 'failed' };

export interface ExchangeLog {
  readonly clock: Clock;
  /** Called once for each exchange, when it is over. */
  record(exchange: Exchange): void;
}

/** One request and its response: marks the response as this proxy's, turns problems into answers, and keeps count. */
export class Exchange implements Reply, ResponderListener {
  readonly startedAt: number;
  isOpen = true;
  client: Client | undefined;
  origin: Origin | undefined;
  request: CacheRequest | undefined;
  mirrored: Mirrored | undefined;
  decision: Decision = UNDECIDED;
  /** The head as the origin or the store gave it; absent until one was sent. */
  response: ResponseHead | undefined;
  /** Set if it was sent whole from memory. */
  variant: Variant | undefined;
  bytes = 0;
  failure: Problem | undefined;
  /** The client left, or the body broke off. */
  isCut = false;
  private flow: Flow = NO_FLOW;

  constructor(
    readonly incoming: IncomingRequest,
    private readonly responder: Responder,
    private readonly exchangeLog: ExchangeLog,
  ) {
    this.startedAt = exchangeLog.clock();
    responder.listener = this;
  }

  decide(decision: Decision): void {
    if (this.isOpen) this.decision = decision;
  }

  whole(variant: Variant, bytes: Buffer, age: number): boolean {
    const { responder, decision } = this;
    if (!responder.prebuilt || this.request?.ruling.screensResponse) return false;
    const isPlainHit = decision.reason === 'fresh' && this.incoming.method === 'GET' && responder.takesImages;
    const image = isPlainHit ? variant.image : undefined;
    if (image) {
      if (!image.isFor(age, decision.ttl!)) {
        image.stamp(age, decision.ttl!, `${this.ownFields(age)}\r\n`);
        variant.bytes = image.body;
      }
      responder.image!(image);
    } else if (!responder.prebuilt(variant.sharedHead, this.ownFields(age), bytes)) {
      return false;
    }
    this.variant = variant;
    this.response = variant.head;
    if (this.incoming.method !== 'HEAD') this.bytes = bytes.length;
    this.close();
    return true;
  }

  start(flow: Flow): void {
    this.flow = flow;
    if (!this.isOpen) flow.abort();
  }

  interim(head: ResponseHead): void {
    // RFC 9110 §15.2: an HTTP/1.0 client would take it for the answer.
    if (this.isOpen && !this.response && this.incoming.version !== '1.0') this.responder.interim(head);
  }

  head(head: ResponseHead): void {
    if (!this.isOpen) return;
    const ruling = this.request?.ruling;
    if (!ruling?.screensResponse) return this.send(head);
    const { deny, responseFields } = ruling.treatmentOf(head);
    if (!deny) return this.send(head.withFields(editFields(head.fields, responseFields)));
    this.problem(denial(deny.name));
    this.flow.abort();
  }

  chunk(bytes: Buffer): void {
    if (!this.isOpen) return;
    this.bytes += bytes.length;
    if (!this.responder.write(bytes)) this.flow.pause();
  }

  done(trailers?: Fields): void {
    if (this.close()) this.responder.end(trailers);
  }

  problem(error: Error): void {
    if (!this.isOpen) return;
    const problem = (this.failure = Problem.from(error));
    if (this.response) {
      this.isCut = true;
      this.close();
      return this.responder.destroy(problem);
    }
    if (this.decision.result !== 'error' || this.decision === UNDECIDED) {
      this.decision = { result: 'error', reason: problem.status < 500 ? 'refused' : 'failed' };
    }
    const fields = { ...problem.fields, 'Proxy-Status': proxyStatus(problem) };
    this.answer(problem.status, fields, Buffer.from(`${CACHE_NAME}: ${problem.message}\n`));
  }

  /** Answers with a response of the proxy's own. */
  answer(status: number, fields: Record<string, string>, body: Buffer): void {
    this.send(ownHead(status, fields, body.length, this.exchangeLog.clock()));
    if (this.incoming.method !== 'HEAD' && body.length > 0) this.chunk(body);
    this.done();
  }

  drained(): void {
    this.flow.resume();
  }

  left(): void {
    if (!this.isOpen) return;
    this.isCut = true;
    if (this.decision === UNDECIDED) this.decision = { result: 'pass', reason: 'uri-miss' };
    this.close();
    this.flow.abort();
  }

  /** The head with the fields that every response of the proxy carries. */
  marked(head: ResponseHead): ResponseHead {
    const { lines, names } = head.fields;
    const status = cacheStatus(this.decision);
    return head.withFields(
      new Fields([...lines, 'Via', VIA, 'Cache-Status', status], [...names, 'via', 'cache-status']),
    );
  }

  /** True the first time. */
  close(): boolean {
    if (!this.isOpen) return false;
    this.isOpen = false;
    this.exchangeLog.record(this);
    return true;
  }

  private ownFields(age: number): string {
    return `Age: ${age}\r\nVia: ${VIA}\r\nCache-Status: ${cacheStatus(this.decision)}\r\n`;
  }

  private send(head: ResponseHead): void {
    this.response = head;
    this.responder.head(this.marked(head), this.decision, this.failure);
  }
}

export function denial(ruleName: string | undefined): Problem {
  return new Problem('http_request_denied', `This is denied by the rule "${ruleName}".`);
}

export function ownHead(status: number, own: Record<string, string>, length: number, now: number): ResponseHead {
  const fields = Fields.of({
    Date: formatHttpDate(now),
    'Content-Type': 'text/plain; charset=utf-8',
    'X-Content-Type-Options': 'nosniff',
    'Cache-Control': 'no-store',
    ...own,
    'Content-Length': String(length),
  });
  return new ResponseHead(status, STATUS_CODES[status] ?? '', fields, now);
}
