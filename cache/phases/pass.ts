import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { resolveTarget, type Target } from '../../http/target';
import { isSafe } from '../../policy/caching/request';
import type { ResponseHead } from '../../policy/caching/response';
import { type CacheRequest, type CacheSettings, originRequest, type Reply, type Upstream } from '../contract';
import { forwardedFields } from './fetch';

interface Parts {
  readonly upstream: Upstream;
  invalidate(targets: readonly Target[], key: string): void;
  settings(): CacheSettings;
}

/** Failures that show that the request never got to the origin. */
const UNSENT = /^(?:dns_|destination_|tls_|connection_(?:refused|timeout|limit)|proxy_loop)/;

/** Relays a request that the cache has no part in. An unsafe one invalidates what it may have changed. */
export function pass(cache: Parts, request: CacheRequest, reply: Reply): undefined {
  const reason = request.ruling.bypass ? 'bypass' : 'method';
  let flow: Flow = NO_FLOW;
  let mayChange = !isSafe(request.method);
  let lingering: NodeJS.Timeout | undefined;
  const invalidate = (named: readonly Target[] = []): void => cache.invalidate([request.target, ...named], request.key);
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
    lingering = setTimeout(giveUp, cache.settings().crowdTimeout).unref();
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
  cache.upstream.send(originRequest(request, isSafe(request.method) ? forwardedFields(request) : undefined), sink);
}

/** Only targets of the same origin count, or one site could empty the cache of another. */
function namedBy(head: ResponseHead, base: Target): Target[] {
  return [...head.fields.all('location'), ...head.fields.all('content-location')]
    .flatMap((reference) => resolveTarget(reference, base) ?? [])
    .filter(({ origin }) => origin.url === base.origin.url);
}
