import type { CacheRequest, Client } from '../cache/contract';
import { RequestHead } from '../policy/caching/request';
import type { Rulebook } from '../policy/rules/rulebook';
import { editFields } from '../policy/rules/ruling';
import type { Origin, Target } from '../http/target';
import type { IncomingRequest } from './contract';
import { withoutCredentials } from './mirrors/credentials';

type Sent = Pick<IncomingRequest, 'method' | 'version' | 'upload' | 'reload' | 'priority'>;

/** A request as the cache sees it: with the rules applied to its URL, key and fields. */
export function cacheRequest(
  rulebook: Rulebook,
  { method, version, upload, reload = 'any', priority = 0 }: Sent,
  client: Client,
  asked: Target,
  askedHead: RequestHead,
  now: number,
): CacheRequest {
  const { ruling, target, key, urlCredentials, sha256 } = rulebook.route(method, asked);
  const edits = ruling.requestFields;
  const head = edits.length === 0 ? askedHead : new RequestHead(editFields(askedHead.fields, edits), now);
  return { method, target, head, ruling, reload, urlCredentials, key, sha256, client, version, upload, priority };
}

/** The same for a mirror, whose credentials are for `origin` alone, wherever a filter or a rule sends the request. */
export function mirroredRequest(
  rulebook: Rulebook,
  sent: Sent,
  client: Client,
  asked: Target,
  head: RequestHead,
  now: number,
  origin: Origin,
): CacheRequest {
  const request = cacheRequest(rulebook, sent, client, asked, head, now);
  if (request.target.origin.url === origin.url) return request;
  return cacheRequest(rulebook, sent, client, asked, new RequestHead(withoutCredentials(head.fields), now), now);
}
