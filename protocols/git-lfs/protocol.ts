import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { CacheRequest, Reply } from '../../cache/contract';
import { hostAndPort } from '../../http/target';
import { RequestHead } from '../../policy/caching/request';
import { type Rule, Ruling } from '../../policy/rules/ruling';
import type { Protocol, ProtocolHost } from '../../proxy/protocol';
import { StandIn } from '../stand-in';
import { LFS_JSON, wantedIn } from './batch';
import { BatchReply } from './batch-reply';
import { BatchRequest } from './batch-request';
import { download, FETCHER, sendToStorage } from './download';
import { Objects } from './objects';
import { Storage } from './storage';
import { grantIn, TOKEN_FIELD, Tokens } from './tokens';

const BATCH = /^([^?]+)\/objects\/batch$/;
const OBJECT = /^([^?]+)\/objects\/ngcache\/[0-9a-f]{64}$/;
const TOKEN = TOKEN_FIELD.toLowerCase();
const LARGEST_BATCH = 1024 * 1024;
const UNCACHED: Rule = { name: 'git: LFS download that was left to the client', match: {}, bypass: true };

/**
 * Git LFS. A batch request goes to the origin, and each download in its answer is pointed at a URL that names the
 * object. The signed URL travels in a token, so it is in no key or log, and its host need not be intercepted.
 */
export class GitLfsProtocol implements Protocol {
  private opening: Promise<Tokens> | undefined;

  constructor(private readonly host: ProtocolHost) {
    host.cache.fetchers.set(FETCHER, new Storage(host.cache.upstream));
  }

  take(request: CacheRequest, reply: Reply): boolean {
    const { method, target, head, upload } = request;
    if (!this.host.settings().presets.includes('git')) return false;
    const isDownload = head.fields.has(TOKEN) && (method === 'GET' || method === 'HEAD') && !upload;
    if (!isDownload && method !== 'POST') return false;
    const [, endpoint] = (isDownload ? OBJECT : BATCH).exec(target.url) ?? [];
    const objects = endpoint && new Objects(this.host.cache, endpoint);
    const fail = (error: Error): void => reply.problem(error);
    if (objects && isDownload) this.download(objects, request, reply).catch(fail);
    else if (objects && isPlainBatch(request)) this.batch(objects, request, reply).catch(fail);
    else if (isDownload) this.pass(request, reply);
    else return false;
    return true;
  }

  private get tokens(): Promise<Tokens> {
    return (this.opening ??= Tokens.open(this.host.cache.settings().dir));
  }

  private async batch(objects: Objects, request: CacheRequest, reply: Reply): Promise<void> {
    const body = await buffer(request.upload!.stream);
    const wanted = wantedIn(body);
    if (wanted) {
      const batch = new BatchRequest(this.host, await this.tokens, objects, request, wanted);
      const standIn = new StandIn(reply, this.host, request.method, () => batch.standIn());
      reply = new BatchReply(standIn, (status, answer) => batch.review(status, answer));
    }
    this.host.cache.handle({ ...request, upload: { stream: Readable.from([body], { objectMode: false }) } }, reply);
  }

  private async download(objects: Objects, request: CacheRequest, reply: Reply): Promise<void> {
    const { cache } = this.host;
    const token = request.head.fields.get(TOKEN)!;
    const grant = grantIn(token);
    if (!grant) return this.pass(request, reply);
    // This claims nothing, and so also holds where processes cannot share a key, as on a read-only cache.
    const isForAnyone = !grant.action && !grant.credentials && request.target.url === objects.urlOf(grant.oid);
    const holds = isForAnyone || (await this.tokens).isGenuine(token, request.target.url, request.client);
    if (holds && cache.clock() < grant.expires) await download(cache, objects, request, grant, reply);
    else sendToStorage(request, grant, reply, cache.clock());
  }

  /** git-lfs takes the token along when it is sent to the storage. A signed URL is of no use as a key. */
  private pass(request: CacheRequest, reply: Reply): void {
    const head = new RequestHead(request.head.received.without(TOKEN), this.host.cache.clock());
    this.host.cache.handle({ ...request, head, ruling: new Ruling([UNCACHED, ...request.ruling.rules]) }, reply);
  }
}

/** Whether it is small and readable, and its client will come back through this proxy for the URLs in the answer. */
function isPlainBatch({ upload, target, ruling, head: { fields, received } }: CacheRequest): boolean {
  const isLfs = fields.get('content-type')?.toLowerCase().startsWith(LFS_JSON) === true;
  const isSmall = upload !== undefined && Number(fields.get('content-length')) <= LARGEST_BATCH;
  const host = received.get('host')?.toLowerCase();
  const isAsAsked =
    [undefined, target.origin.authority, hostAndPort(target.origin.host, target.origin.port)].includes(host) &&
    !ruling.rules.some(({ rewrite }) => rewrite);
  // A web page could not send the token.
  return isLfs && isSmall && isAsAsked && !ruling.bypass && !fields.has('origin');
}
