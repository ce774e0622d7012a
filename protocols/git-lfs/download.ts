import type { Cache } from '../../cache/cache';
import type { CacheRequest, Reply } from '../../cache/contract';
import { type Flow, NO_FLOW } from '../../copier/contract';
import { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { parseTarget } from '../../http/target';
import { ResponseHead } from '../../policy/caching/response';
import { Ruling } from '../../policy/rules/ruling';
import { identityOf } from '../../policy/sharing/credentials';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import { isRefusal } from './batch';
import type { Objects } from './objects';
import type { Source } from './storage';
import { type Grant, TOKEN_FIELD } from './tokens';

export const FETCHER = 'git-lfs';

/**
 * Serves an object under a genuine grant. The grant alone is enough for credentials that the storage has served
 * before. Others are confirmed with the storage first, and so is a client whose own login goes there, since some
 * servers grant every batch and check only the download.
 */
export async function download(
  cache: Cache,
  objects: Objects,
  asked: CacheRequest,
  grant: Grant,
  reply: Reply,
): Promise<void> {
  const { oid, size, action } = grant;
  if (!action) return replay(cache, objects.request(asked, oid, grant.credentials), reply);
  const header = Fields.of(action.header);
  const own = asked.head.fields.without(TOKEN_FIELD.toLowerCase(), ...header.names);
  // What the client has for the LFS server is not for another host to see.
  const credentials = isAtServer(asked, action.href) ? identityOf(own).credentials : undefined;
  const login = credentials === undefined ? (grant.repeatsLogin ? [] : undefined) : own.lines;
  const source: Source = { oid, size, href: action.href, header: header.lines, login };
  const request = objects.request(asked, oid, [...new Set([grant.credentials, credentials])].join('') || undefined);
  const isAuthorised = !login && (await objects.wasGiven(request));
  const watched = new ObjectReply(reply, (head, leave) => {
    if (isRefusal(head.status)) void objects.withdraw(request);
    // Only the client has a login for another host.
    const asksLogin = head.status === 401 && head.provenance.source?.origin !== asked.target.origin.url;
    if (!asksLogin || header.has('authorization')) return;
    sendToStorage(asked, grant, reply, cache.clock());
    leave();
  });
  cache.handle({ ...request, isAuthorised, fetcher: { name: FETCHER, data: source } }, watched);
}

/** Leaves a download to the client, where the cache cannot vouch for it. */
export function sendToStorage(asked: CacheRequest, { action }: Grant, reply: Reply, now: number): void {
  // git-lfs takes no Authorization along to another host.
  if (!action || (Fields.of(action.header).has('authorization') && !isAtServer(asked, action.href)))
    return reply.problem(outdated());
  const fields = Fields.of({ Location: action.href, 'Cache-Control': 'no-store', 'Content-Length': '0' });
  reply.decide({ result: 'local', reason: 'generated', replays: false });
  reply.head(new ResponseHead(307, 'Temporary Redirect', fields, now));
  reply.done();
}

/** A grant that was made offline names no storage to ask, and is no authorisation online. */
function replay(cache: Cache, request: CacheRequest, reply: Reply): void {
  if (!cache.settings().offline) return reply.problem(outdated());
  const ruling = new Ruling(request.ruling.rules.filter(({ local }) => !local));
  cache.handle({ ...request, ruling }, new ObjectReply(reply));
}

/** After a failed download, git-lfs sends a new batch request. */
function outdated(): Problem {
  return new Problem('http_request_denied', 'This LFS download has expired or is for another client or proxy.');
}

function isAtServer({ target }: CacheRequest, href: string): boolean {
  return parseTarget(href).origin.url === target.origin.url;
}

/** Keeps caches further down from sharing an object: its URL is the same for everyone. */
class ObjectReply extends ForwardingReply {
  private flow: Flow = NO_FLOW;

  constructor(
    next: Reply,
    private readonly onHead?: (head: ResponseHead, leave: () => void) => void,
  ) {
    super(next);
  }

  override whole(): boolean {
    return false;
  }

  override start(flow: Flow): void {
    super.start((this.flow = flow));
  }

  override head(head: ResponseHead): void {
    this.onHead?.(head, () => this.flow.abort());
    if (this.isOpen)
      super.head(head.control.noStore ? head : head.withFields(head.fields.with('Cache-Control', 'private')));
  }
}
