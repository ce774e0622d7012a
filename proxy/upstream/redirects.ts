import type { OriginRequest, Upstream } from '../../cache/contract';
import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import { Problem } from '../../http/problem';
import { afterRedirects, type Hop } from '../../policy/caching/redirected';
import { isRedirect, type ResponseHead } from '../../policy/caching/response';
import { resolveTarget, type Target } from '../../http/target';

const MOST_REDIRECTS = 10;
/** All that another origin gets of a request: any other field could be a credential by a name that we do not know. */
const HARMLESS = /^(?:accept(?:-[a-z]+)?|user-agent|range|if-[a-z-]+|cache-control|pragma|via)$/;

/** Follows redirects for the requests that ask for it. `refusal` says why a client may not go to a target. */
export function followingRedirects(
  upstream: Upstream,
  refusal: (request: OriginRequest, target: Target) => Problem | undefined,
): Upstream {
  function follow(request: OriginRequest, sink: Sink, redirects: readonly Hop[]): void {
    let flow: Flow = NO_FLOW;
    let next: Target | undefined;
    upstream.send(request, {
      start: (own) => sink.start((flow = own)),
      head(head) {
        next = isRedirect(head.status) ? locationOf(head, request.target) : undefined;
        const hop = { target: request.target, fields: request.fields, head };
        if (!next) return sink.head(redirects.length > 0 ? afterRedirects(redirects, hop, request.ruling) : head);
        const problem = redirects.length >= MOST_REDIRECTS ? tooMany(request.target) : refusal(request, next);
        if (problem) {
          flow.abort();
          return sink.problem(problem);
        }
        // A short body is left to run out, which keeps the connection for the next artifact.
        if ((head.contentLength ?? Infinity) > 16 * 1024) flow.abort();
        else flow.resume();
        const isSameOrigin = next.origin.url === request.target.origin.url;
        const follows = (name: string): boolean =>
          HARMLESS.test(name) || request.redirectFields?.includes(name) === true;
        const fields = isSameOrigin ? request.fields : request.fields.filter(follows);
        follow({ ...request, target: next, fields }, sink, [...redirects, hop]);
      },
      chunk: (bytes, offset) => next ?? sink.chunk(bytes, offset),
      done: (trailers, doubt) => next ?? sink.done(trailers, doubt),
      problem: (error) => next ?? sink.problem(error),
    });
  }

  return {
    send(request, sink) {
      const follows =
        request.ruling.followRedirects && (request.method === 'GET' || request.method === 'HEAD') && !request.upload;
      if (follows) follow(request, sink, []);
      else upstream.send(request, sink);
    },
  };
}

/** A step from https to http is left to the client: what came in the clear must not be stored as if it had not. */
function locationOf(head: ResponseHead, base: Target): Target | undefined {
  const location = head.fields.get('location');
  const target = location === undefined ? undefined : resolveTarget(location, base);
  return base.origin.scheme === 'https' && target?.origin.scheme === 'http' ? undefined : target;
}

function tooMany({ origin }: Target): Problem {
  return new Problem('proxy_loop_detected', `Gave up after ${MOST_REDIRECTS} redirects, at ${origin.url}.`);
}
