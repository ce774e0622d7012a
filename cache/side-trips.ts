import { type Flow, NO_FLOW, type Sink } from '../copier/contract';
import type { Fields } from '../http/fields';
import { Problem } from '../http/problem';
import { isSafe, RequestHead } from '../policy/caching/request';
import type { ResponseHead } from '../policy/caching/response';
import { hasHad, mayUpdate } from '../policy/sharing/audience';
import { isEvidence } from '../policy/sharing/evidence';
import { storability } from '../policy/caching/storability';
import { resolveTarget, type Target } from '../http/target';
import { unconditionalFields } from '../policy/caching/validation';
import type { Context, Visit } from './context';
import { type CacheRequest, originRequest, type Reply } from './contract';
import { deliver } from './phases/deliver';
import { Fetch, withheld } from './fetch';
import type { Variant } from './variant';

/** Failures that show that the request never got to the origin. */
const UNSENT = /^(?:dns_|destination_|tls_|connection_(?:refused|timeout|limit)|proxy_loop)/;

/** Relays a request that the cache has no part in. An unsafe one invalidates what it may have changed. */
export function pass(context: Context, { request, reply }: Visit, keyOf: (target: Target) => string): void {
  const reason = request.ruling.bypass ? 'bypass' : 'method';
  let flow: Flow = NO_FLOW;
  let mayChange = !isSafe(request.method);
  let lingering: NodeJS.Timeout | undefined;
  // RFC 9111 §4.4
  const invalidate = (named: readonly Target[] = []): void => {
    for (const key of new Set([request.key, ...[request.target, ...named].map(keyOf)])) {
      context.store.invalidate(key);
      void context.fleet?.announce({ url: key }, false);
    }
  };
  const giveUp = (): void => {
    clearTimeout(lingering);
    if (mayChange) invalidate();
    mayChange = false;
    flow.abort();
  };
  // The origin may make the change after the client has left, and a GET in between would store the old version.
  // A POST is not waited for: its client may have left in order to cancel it.
  const abort = (): void => {
    if (!mayChange || request.method === 'POST' || request.upload?.stream.readableEnded === false) return giveUp();
    invalidate();
    lingering = setTimeout(giveUp, context.settings().crowdTimeout).unref();
  };
  const sink: Sink = {
    start(own) {
      flow = own;
      reply.start({ abort, pause: () => own.pause(), resume: () => own.resume() });
    },
    interim: (head) => reply.interim?.(head),
    head(head) {
      if (mayChange && head.status < 400) invalidate(namedBy(head, request.target));
      mayChange = false;
      if (lingering) return giveUp();
      reply.decide({ result: 'pass', reason, notStored: reason, originStatus: head.status });
      reply.head(head);
    },
    chunk: (bytes, offset) => reply.chunk(bytes, offset),
    done: (trailers?: Fields) => reply.done(trailers),
    problem(error) {
      mayChange &&= !UNSENT.test(Problem.from(error).type);
      giveUp();
      reply.problem(error);
    },
  };
  reply.decide({ result: 'pass', reason });
  context.upstream.send(originRequest(request), sink);
}

/** Only targets of the same origin count, or one site could empty the cache of another. */
function namedBy(head: ResponseHead, base: Target): Target[] {
  return [...head.fields.all('location'), ...head.fields.all('content-location')]
    .flatMap((reference) => resolveTarget(reference, base) ?? [])
    .filter(({ origin }) => origin.url === base.origin.url);
}

/** Serves whichever stored body a HEAD with the client's own credentials shows that it would get. */
export function confirmAccess(context: Context, visit: Visit, likeliest: Variant, others: readonly Variant[]): void {
  const { request, reply } = visit;
  const fetchInstead = (): void => new Fetch(context, visit, { reason: 'guarded', stored: likeliest }).send();
  const question = { ...originRequest(request, unconditionalFields(request.head.fields)), method: 'HEAD' };
  const requestedAt = context.clock();
  let answer: ResponseHead;
  context.upstream.send(question, {
    start: (flow: Flow) => reply.start({ ...NO_FLOW, abort: () => flow.abort() }),
    head: (head) => (answer = head),
    chunk() {},
    done() {
      const stored = [likeliest, ...others].find((variant) => isEvidence(request, variant, answer));
      if (!stored) return fetchInstead();
      // Remembered, so that the client can have it offline too.
      if (!hasHad(request, stored.audience) && mayUpdate(request, stored) && storability(request, answer).store) {
        context.downloads.refresh(request.key, stored.updatedBy(request, answer, requestedAt));
      }
      const decision = { result: 'revalidated', reason: 'guarded', originStatus: answer.status } as const;
      deliver(context, visit, stored, decision, withheld(answer, stored.fieldsFor(request)));
    },
    problem: fetchInstead,
  });
}

const NOBODY: Reply = {
  isOpen: true,
  decide() {},
  whole: () => true,
  start() {},
  head() {},
  chunk() {},
  done() {},
  problem() {},
};

/** RFC 5861 §3: validates a stale response while its client is served from it. */
export function refreshInBackground(context: Context, asked: CacheRequest, stored: Variant, crowd: string): void {
  if (context.crowds.find(crowd) || asked.head.control.onlyIfCached) return;
  const head = new RequestHead(unconditionalFields(asked.head.fields), context.clock());
  const visit = { request: { ...asked, method: 'GET', head }, reply: NOBODY, rounds: 0 };
  new Fetch(context, visit, { reason: 'stale', stored, crowd, isBackground: true }).send();
}
