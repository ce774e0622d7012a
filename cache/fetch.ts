import { type Flow, NO_FLOW, type Sink } from '../copier/contract';
import type { Decision, ForwardReason, NotStoredReason } from '../policy/decision';
import type { Fields } from '../http/fields';
import { Problem } from '../http/problem';
import { requestCredentials } from '../policy/caching/request';
import type { ResponseHead } from '../policy/caching/response';
import { reuseOnFailure, type Waited } from '../policy/caching/reuse';
import { hasHad, isOwner, mayHave, mayUpdate } from '../policy/sharing/audience';
import { conditionalFor, isEvidence } from '../policy/sharing/evidence';
import { storability } from '../policy/caching/storability';
import { contradicts, isPartOf, withoutValidators } from '../policy/caching/validation';
import type { Context, Visit } from './context';
import { originRequest } from './contract';
import type { Flight } from './locks';
import { deliver } from './phases/deliver';
import { expiring, removing } from './entry';
import type { Stamp } from './shared/redis/entries';
import { beginStoring, refusalToStore } from './downloads/admission';
import { isFor } from './selection';
import { Variant } from './variant';

/** RFC 5861 §4 */
const ERRORS = new Set([500, 502, 503, 504]);
/** Reasons that lie with one request or one moment, and say nothing about the next response for the URL. */
const PASSING: ReadonlySet<NotStoredReason> = new Set([
  'method',
  'request-no-store',
  'purged',
  'superseded',
  'store-failing',
]);
/** A response up to this size is stored even if its client wanted none or only a part of it. */
const SMALL = 1024 * 1024;

interface FetchPlan {
  readonly reason: ForwardReason;
  /** The response to validate. */
  readonly stored?: Variant;
  readonly varyField?: string;
  /** The name under which others may join. */
  readonly crowd?: string;
  /** No client waits for it. */
  readonly isBackground?: boolean;
}

/** One trip to the origin for a GET or HEAD, and what becomes of the answer: refresh, store, or pass on. */
export class Fetch implements Sink {
  private readonly flight: Flight;
  private readonly stamp: Stamp | undefined;
  private flow: Flow = NO_FLOW;
  /** Where the body goes once the head has been judged. */
  private body: Sink | undefined;
  private isValidating = false;

  constructor(
    private readonly context: Context,
    private readonly visit: Visit,
    private readonly plan: FetchPlan,
  ) {
    this.flight = context.crowds.takeOff(visit.request.key, plan.crowd);
    this.stamp = context.fleet?.stamp;
  }

  send(): void {
    const { request, reply } = this.visit;
    const { stored, reason } = this.plan;
    const own = request.ruling.followRedirects ? withoutValidators(request.head.fields) : request.head.fields;
    const conditional =
      stored && reason !== 'reload' && request.method === 'GET' ? conditionalFor(request, stored, own) : undefined;
    this.isValidating = conditional !== undefined;
    const abort = (): void => this.abortIfDeserted();
    this.flight.onDeserted = abort;
    reply.decide({ result: 'pass', reason, varyField: this.plan.varyField });
    reply.start({ abort, pause: NO_FLOW.pause, resume: NO_FLOW.resume });
    this.context.upstream.send(originRequest(request, conditional ?? own), this);
  }

  start(flow: Flow): void {
    this.flow = flow;
  }

  interim(head: ResponseHead): void {
    this.visit.reply.interim?.(head);
  }

  head(head: ResponseHead): void {
    const { stored } = this.plan;
    const { request } = this.visit;
    const waiters = this.context.crowds.land(this.flight);
    this.flight.onDeserted = undefined;
    if (
      stored &&
      this.isValidating &&
      (head.status === 304 || isPartOf(head, stored.head, stored.head.contentLength))
    ) {
      if (head.status !== 304) this.flow.abort();
      return contradicts(head, stored.head) ? this.replace(stored, waiters) : this.refresh(stored, head, waiters);
    }
    // Not every storage host answers a HEAD or a condition.
    if (
      stored &&
      this.plan.reason === 'guarded' &&
      request.method === 'GET' &&
      request.sha256 !== undefined &&
      isEvidence(request, stored, head)
    ) {
      this.flow.abort();
      return this.refresh(stored, head, waiters);
    }
    if (ERRORS.has(head.status) && this.fallBack(this.visit, 'error', head.status)) {
      this.flow.abort();
      for (const waiter of waiters) if (!this.fallBack(waiter, 'error', head.status)) this.sendAlone(waiter);
      return;
    }
    if (stored && request.method === 'HEAD' && head.status === 200) this.compareWithHead(stored, head);
    const refusal = refusalToStore(this.context, request, head) ?? this.overtaken(head);
    if (refusal) this.pass(head, refusal, waiters);
    else this.fill(head, waiters);
  }

  chunk(bytes: Buffer, offset: number): void {
    this.body?.chunk(bytes, offset);
  }

  done(trailers?: Fields): void {
    this.body?.done(trailers);
  }

  problem(error: Error): void {
    if (this.body) return this.body.problem(error);
    const problem = Problem.from(error);
    const waiters = this.context.crowds.land(this.flight);
    const fail = (visit: Visit): void => {
      if (problem.isOutage && this.fallBack(visit, 'unreachable')) return;
      // RFC 9111 §5.2.2.2
      const mustValidate = problem.isOutage && this.plan.stored?.termsUnder(visit.request.ruling).forbidsStale;
      visit.reply.problem(
        mustValidate ? new Problem(problem.type, problem.message, { status: 504, cause: problem }) : problem,
      );
    };
    fail(this.visit);
    // A refusal may hold for the first client alone, and so may whatever the origin made of its credentials.
    for (const waiter of waiters) {
      if (problem.isOutage && this.asksAlike(waiter)) fail(waiter);
      else this.sendAlone(waiter);
    }
  }

  private asksAlike({ request }: Visit): boolean {
    const first = this.visit.request;
    return request.target.url === first.target.url && requestCredentials(request) === requestCredentials(first);
  }

  private overtaken(head: ResponseHead): NotStoredReason | undefined {
    const { isPurged, overtakenBy, requestedAt } = this.flight;
    if (isPurged || !overtakenBy) return isPurged ? 'purged' : undefined;
    const late = Variant.from(this.visit.request, head, requestedAt, {
      id: '',
      place: 'row',
      size: 0,
      complete: false,
    });
    return overtakenBy.some((other) => late.competesWith(other) && other.outdates(late, head.receivedAt))
      ? 'superseded'
      : undefined;
  }

  private pass(head: ResponseHead, notStored: NotStoredReason, waiters: readonly Visit[]): void {
    const { request, reply } = this.visit;
    const { stored, reason } = this.plan;
    this.context.fleet?.passed(request);
    const answersConditions = head.status === 304 || head.status === 412 || head.status === 416;
    if (!PASSING.has(notStored) && !answersConditions) {
      this.context.crowds.rememberUnshareable(request.key, reason === 'uri-miss');
      // The stored response has been replaced by one that may not be kept, and must not come back as a stale one.
      const isReplaced = head.status === 200 || head.status === 404 || head.status === 410;
      if (stored && isReplaced && this.speaksFor(stored)) this.remove(stored);
    }
    if (reply.isOpen && !this.plan.isBackground) {
      this.body = reply;
      reply.decide(this.decision('pass', head, notStored));
      reply.start(this.flow);
      reply.head(head);
    } else {
      this.flow.abort();
    }
    for (const waiter of waiters) {
      if (notStored === 'purged' || notStored === 'superseded' || answersConditions) this.context.lookAgain(waiter);
      else this.sendAlone(waiter);
    }
  }

  private fill(head: ResponseHead, waiters: readonly Visit[]): void {
    const { request, reply } = this.visit;
    const download = beginStoring(this.context, request, head, this.flight.requestedAt);
    const { variant } = download.recorder;
    const release = download.hold();
    this.context.crowds.arrived(request.key, variant);
    this.context.indexes.arrived(request, download, this.plan.stored);
    const isAsAsked = request.head.isPlain || head.status !== 200;
    download.isUnattended =
      this.plan.isBackground === true || (!isAsAsked && (head.contentLength ?? Infinity) <= SMALL);
    download.onDropped = (notStored) => reply.decide(this.decision('pass', head, notStored));
    const fetch = (this.body = download.adopt(head, this.flow));
    if (reply.isOpen && !this.plan.isBackground) {
      const decision = this.decision('miss', head);
      reply.decide(decision);
      if (isAsAsked) download.attach(reply, head, fetch.range, request);
      else deliver(this.context, this.visit, variant, decision, withheld(head, variant.fieldsFor(request)));
    }
    if (head.status === 206) this.context.fleet?.passed(request);
    else this.context.fleet?.fill(request, download, this.stamp!);
    this.wake(waiters, variant, () => 'fetched');
    release();
  }

  /** RFC 9111 §4.3.4 */
  private refresh(stored: Variant, update: ResponseHead, waiters: readonly Visit[]): void {
    const { request, reply } = this.visit;
    const variant = stored.updatedBy(request, update, this.flight.requestedAt);
    const verdict = storability(request, stored.headAfter(update));
    const notStored = verdict.store ? (this.flight.isPurged ? 'purged' : undefined) : verdict.reason;
    if (!notStored && mayUpdate(request, stored)) {
      this.context.downloads.refresh(request.key, variant);
      this.context.fleet?.refresh(request, variant, this.stamp!);
    }
    if (reply.isOpen && !this.plan.isBackground) {
      deliver(
        this.context,
        this.visit,
        variant,
        this.decision('revalidated', update, notStored),
        withheld(update, variant.fieldsFor(request)),
      );
    }
    if (notStored && !PASSING.has(notStored) && notStored !== 'authorization' && this.speaksFor(stored))
      this.remove(stored);
    // The origin vouched for the response to this client; that holds for others only if they ask the same way.
    this.wake(waiters, mayUpdate(request, stored) ? variant : stored, (waiter) =>
      this.asksAlike(waiter) ? 'validated' : 'fetched',
    );
  }

  /** A 304 that names another version confirms nothing. */
  private replace(stored: Variant, waiters: readonly Visit[]): void {
    if (this.speaksFor(stored)) this.remove(stored);
    new Fetch(this.context, this.visit, { ...this.plan, stored: undefined }).send();
    for (const waiter of waiters) this.context.lookAgain(waiter);
  }

  /** RFC 9111 §4.3.5 */
  private compareWithHead(stored: Variant, head: ResponseHead): void {
    const { request } = this.visit;
    if (this.flight.isPurged || !this.speaksFor(stored)) return;
    if (stored.head.status !== 200 || contradicts(head, stored.head))
      return this.context.store.edit(request.key, expiring);
    if (!storability({ ...request, method: 'GET' }, stored.headAfter(head)).store) return;
    this.context.downloads.refresh(request.key, stored.updatedBy(request, head, this.flight.requestedAt));
  }

  /** Answers with the stored response in place of a failure, if that is allowed. */
  private fallBack(visit: Visit, failure: 'error' | 'unreachable', originStatus?: number): boolean {
    const { stored } = this.plan;
    const now = this.context.clock();
    if (!stored || this.flight.isPurged || !isFor(stored, visit.request)) return false;
    const reason = reuseOnFailure(visit.request, stored, now, failure);
    if (reason && visit.reply.isOpen && !(visit === this.visit && this.plan.isBackground)) {
      const ttl = Math.floor(stored.termsUnder(visit.request.ruling).lifetime.seconds - stored.ageAt(now));
      deliver(this.context, visit, stored, { result: 'stale', reason, originStatus, ttl });
    }
    return reason !== undefined;
  }

  private wake(waiters: readonly Visit[], variant: Variant, how: (waiter: Visit) => Waited): void {
    for (const waiter of waiters) {
      waiter.awaited = { variant, how: how(waiter), reason: this.plan.reason };
      this.context.lookAgain(waiter);
    }
  }

  private sendAlone(waiter: Visit): void {
    waiter.rounds = Infinity;
    this.context.lookAgain(waiter);
  }

  /** Whether what the origin says to this request also holds for those whom the stored response is for. */
  private speaksFor(stored: Variant): boolean {
    const { request } = this.visit;
    if (stored.termsUnder(request.ruling).guarded) return hasHad(request, stored.audience);
    return isOwner(request, stored.audience) || (mayUpdate(request, stored) && mayHave(request, stored));
  }

  private remove(stored: Variant): void {
    const { key } = this.visit.request;
    this.context.downloads.find(key, stored)?.recorder.drop();
    this.context.store.edit(key, removing(stored.record.body.id));
  }

  private abortIfDeserted(): void {
    if (this.visit.reply.isOpen || this.flight.hasWaiters) return;
    this.context.crowds.land(this.flight);
    this.flow.abort();
  }

  private decision(result: Decision['result'], head: ResponseHead, notStored?: NotStoredReason): Decision {
    return { result, reason: this.plan.reason, notStored, originStatus: head.status, varyField: this.plan.varyField };
  }
}

/** The fields of the origin's answer that the store does not keep for everyone. */
export function withheld(answer: ResponseHead, stored: Fields): Fields | undefined {
  const isOwn = (name: string): boolean =>
    (!name.startsWith('content-') || name === 'content-disposition') && name !== 'trailer' && name !== 'etag';
  const fields = answer.fields.filter((name) => isOwn(name) && answer.fields.get(name) !== stored.get(name));
  return fields.names.length > 0 ? fields : undefined;
}
