import type { CacheRequest } from '../../cache/contract';
import { isDecodable } from '../../http/content-coding';
import { type Fields, splitList } from '../../http/fields';
import { escapeTarget, resolveTarget } from '../../http/target';
import { canDecode } from '../../policy/caching/offline';
import { RequestHead } from '../../policy/caching/request';
import type { ResponseHead } from '../../policy/caching/response';
import { unconditionalFields } from '../../policy/caching/validation';
import type { Content } from '../../http/content-digest';
import type { Answer } from './lock';
import { lockedUrl } from './urls';

// From requests and responses to the terms of a lock.

/** Whether the lock holds its bytes. The body of a redirect or an error often differs each time. */
export function isDownload(method: string, { status }: ResponseHead): boolean {
  return method === 'GET' && status < 300;
}

export function answerOf(
  { method, target }: Pick<CacheRequest, 'method' | 'target'>,
  { status, fields }: ResponseHead,
  content?: Content,
): Answer {
  const reference = status >= 300 && status < 400 ? fields.get('location') : undefined;
  const leadsTo = reference === undefined ? undefined : (resolveTarget(withoutLogin(reference), target)?.url ?? '?');
  const location = leadsTo && lockedUrl(leadsTo);
  if (method !== 'HEAD') return { method: 'GET', status, location, ...content };
  const version = status < 400 ? (fields.get('docker-content-digest') ?? fields.get('x-repo-commit')) : undefined;
  return { method, status, location, version: version ? escapeTarget(version) : undefined };
}

export function isCodedUnasked({ method, head: asked }: CacheRequest, head: ResponseHead): boolean {
  const isCoded = isDownload(method, head) && head.fields.has('content-encoding');
  return isCoded && !canDecode(asked.fields.get('accept-encoding') ?? '', head);
}

export function acceptOf({ head }: CacheRequest): string | undefined {
  const accept = escapeTarget(head.fields.get('accept')?.replace(/[ \t]/g, '') ?? '');
  return accept === '' || accept === '*/*' ? undefined : accept;
}

/** The request's Accept, if it seems to have chosen the response. Registries choose by it and do not say so. */
export function choosingAccept(request: CacheRequest, head: ResponseHead): string | undefined {
  const accept = acceptOf(request);
  const isNamed = accept?.split(',').some((range) => range.split(';', 1)[0]!.toLowerCase() === head.mediaType);
  return head.status < 300 && (isNamed || head.fields.tokens('vary').includes('accept')) ? accept : undefined;
}

/** The request for all of the response, in a coding that can be undone. Only that has a digest. */
export function forWhole(request: CacheRequest, now: number): CacheRequest {
  return withFields(request, unconditionalFields(decodable(request.head.received)), now);
}

/**
 * The request as it is answered. A 304 would leave the client with bytes that nobody has checked, so none is sent.
 * Several ranges get the whole, as RFC 9110 §14.2 allows.
 */
export function asAnswered(request: CacheRequest, now: number): CacheRequest {
  const { received, ranges = [] } = request.head;
  const fields = decodable(received).without('if-none-match', 'if-modified-since');
  return withFields(request, ranges.length > 1 ? fields.without('range') : fields, now);
}

export function withFields(request: CacheRequest, fields: Fields, now: number): CacheRequest {
  return { ...request, head: new RequestHead(fields, now) };
}

function decodable(fields: Fields): Fields {
  const offered = splitList(fields.get('accept-encoding') ?? '');
  const known = offered.filter((member) => isDecodable(member.split(';', 1)[0]!.trim().toLowerCase()));
  return known.length === offered.length ? fields : fields.with('Accept-Encoding', known.join(', ') || 'identity');
}

function withoutLogin(reference: string): string {
  return reference.replace(/^((?:https?:)?\/\/)[^/?#]*@/i, '$1');
}
