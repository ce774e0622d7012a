import { randomBytes, randomUUID } from 'node:crypto';
import type { Client, OriginRequest } from '../../cache/contract';
import { CACHE_NAME } from '../../policy/decision';
import { Fields } from '../../http/fields';
import { formatHttpDate } from '../../http/date';
import { Problem } from '../../http/problem';
import { ResponseHead } from '../../policy/caching/response';
import { parentRefusal } from './dialer';
import type { Parent } from './route';

/** A request as it goes on the wire. */
export interface Outgoing {
  readonly request: OriginRequest;
  readonly path: string;
  /** Names and values, Host first. */
  readonly lines: string[];
  readonly via: string;
  readonly isToParent: boolean;
}

/** Tells this proxy from others of its kind in Via, so that a loop can be told from a chain. */
export function newViaMark(): string {
  return `${CACHE_NAME} (${randomBytes(6).toString('hex')})`;
}

/** `parent` is given if the request goes to a parent proxy outside a tunnel. */
export function outgoing(request: OriginRequest, viaMark: string, parent: Parent | undefined): Outgoing {
  const { target, fields, upload } = request;
  const via = `${request.version} ${viaMark}`;
  // RFC 9110 §10.1.1: an expectation needs content.
  const kept = upload || !fields.has('expect') ? fields : fields.without('expect');
  const lines = ['Host', target.origin.authority, ...kept.lines, 'Via', via];
  if (parent?.authorization) lines.push('Proxy-Authorization', parent.authorization);
  const path = parent ? (target.path === '*' ? target.origin.url : target.url) : target.path;
  return { request, path, lines, via, isToParent: parent !== undefined };
}

const ownPools = new WeakMap<Client, string>();

/** Requests with the same name may share connections. NTLM and Negotiate log in a connection, not a request. */
export function poolNameOf({ client, target, fields }: OriginRequest): string {
  const authorization = fields.get('authorization');
  if (authorization === undefined || !/^(?:ntlm|negotiate|kerberos)\b/i.test(authorization))
    return client.reach.id + target.origin.url;
  if (!ownPools.has(client)) ownPools.set(client, randomUUID());
  return ownPools.get(client)! + target.origin.url;
}

/** An origin's head, fit to be passed on. Throws a Problem for one that is not. */
export function incoming(
  { request, isToParent }: Outgoing,
  status: number,
  statusText: string,
  lines: string[],
  receivedAt: number,
  address: string,
): ResponseHead {
  const received = new Fields(lines);
  // Others who wait for the answer may be shown the message, so it quotes no more of the URL.
  const { url } = request.target.origin;
  if (status === 407 && isToParent) throw parentRefusal(status, `a request for ${url}`);
  if (status < 100) throw new Problem('http_protocol_error', `${url} answered with the invalid status ${status}.`);
  const coding = received.get('transfer-encoding');
  // No coding was offered in TE, and dropping the field would pass the coded bytes off as the content.
  if (coding !== undefined && /gzip|deflate|compress|chunked\s*,/i.test(coding)) {
    throw new Problem(
      'http_response_transfer_coding',
      `${url} answered with the transfer coding "${coding}", which was not asked for.`,
    );
  }
  if (coding !== undefined && received.has('content-length')) {
    throw new Problem('http_protocol_error', `${url} answered with both Content-Length and Transfer-Encoding.`);
  }
  let fields = received.endToEnd();
  // RFC 9110 §6.6.1
  if (status >= 200 && !fields.has('date')) fields = fields.plus('Date', formatHttpDate(receivedAt));
  const text = /^[\t\x20-\x7e\x80-\xff]*$/.test(statusText) ? statusText : '';
  return new ResponseHead(status, text, fields, receivedAt, { address });
}
