import { randomBytes } from 'node:crypto';
import type { OriginRequest } from '../../cache/contract';
import { CACHE_NAME } from '../../policy/decision';
import { Fields } from '../../http/fields';
import { formatHttpDate } from '../../http/date';
import { ResponseHead } from '../../policy/caching/response';
import { isConnectionLogin } from '../pinning';
import { parentRefusal } from './dialer/http-parent';
import type { Parent, Route } from './dialer/route';

const HAS_CONTENT = new Set(['POST', 'PUT', 'PATCH']);

/** A request as it goes on the wire. */
export interface Outgoing {
  readonly request: OriginRequest;
  readonly path: string;
  /** Host comes first. */
  readonly fields: Fields;
  readonly via: string;
  /** As it was when the request was written. A reload must not send what is meant for a parent elsewhere. */
  readonly route: Route;
  /** Set if the request goes to a parent proxy outside a tunnel. */
  readonly parent: Parent | undefined;
}

/** A head as it came, repaired. `doubt` says why the end of its body cannot be trusted. */
export interface ReceivedHead {
  readonly status: number;
  readonly statusText: string;
  readonly fields: Fields;
  readonly doubt: string | undefined;
}

/** Tells this proxy from others of its kind in Via, so that a loop can be told from a chain. */
export function newViaMark(): string {
  return `${CACHE_NAME} (${randomBytes(6).toString('hex')})`;
}

export function outgoing(request: OriginRequest, viaMark: string, route: Route, parent: Parent | undefined): Outgoing {
  const { method, target, fields, upload } = request;
  const via = `${request.version} ${viaMark}`;
  // RFC 9110 §10.1.1: an expectation needs content.
  const kept = upload || !fields.has('expect') ? fields : fields.without('expect');
  let all = new Fields(['Host', target.origin.authority, ...kept.lines, 'Via', via], ['host', ...kept.names, 'via']);
  // RFC 9110 §8.6: many servers answer 411 without it.
  if (!upload && HAS_CONTENT.has(method) && !all.has('content-length')) all = all.plus('Content-Length', '0');
  if (parent?.authorization) all = all.plus('Proxy-Authorization', parent.authorization);
  const path = parent ? (target.path === '*' ? target.origin.url : target.url) : target.path;
  return { request, path, fields: all, via, route, parent };
}

/** An origin's head, fit to be passed on. Throws a Problem for one that is not. */
export function incoming(
  { request, parent }: Outgoing,
  { status, statusText, fields: received, doubt }: ReceivedHead,
  receivedAt: number,
  address: string,
): ResponseHead {
  // Others who wait for the answer may be shown the message, so it quotes no more of the URL.
  if (status === 407 && parent) throw parentRefusal(status, `a request for ${request.target.origin.url}`);
  let fields = received.endToEnd();
  // RFC 9110 §6.6.1
  if (status >= 200 && !fields.has('date')) fields = fields.plus('Date', formatHttpDate(receivedAt));
  // RFC 4559 §6: without this, a client must not try such a login through a proxy. A parent that does not say it
  // may give the logged-in connection to others.
  if (status === 401 && isConnectionLogin(fields, 'www-authenticate') && (!parent || received.has('proxy-support')))
    fields = fields.with('Proxy-Support', 'Session-Based-Authentication');
  return new ResponseHead(
    status,
    statusText,
    fields,
    receivedAt,
    doubt === undefined ? { address } : { address, doubt },
  );
}
