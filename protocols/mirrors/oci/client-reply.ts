import { createHash, type Hash } from 'node:crypto';
import type { CacheRequest, Reply } from '../../../cache/contract';
import type { Variant } from '../../../cache/variant';
import { type Flow, NO_FLOW } from '../../../copier/contract';
import type { Fields } from '../../../http/fields';
import { Problem } from '../../../http/problem';
import { resolveTarget, withoutQuery } from '../../../http/target';
import { isRedirect, type ResponseHead } from '../../../policy/caching/response';
import type { Decision } from '../../../policy/decision';
import { ForwardingReply } from '../../../proxy/forwarding-reply';
import type { Mirror, MirrorRequest } from '../../../proxy/mirrors/contract';
import { ownFields } from '../own-fields';
import { pageAt, type Resource } from './names';

/** These would lead the client to the origin. */
const OF_ORIGIN = /^(?:location|www-authenticate)$/;

/** Makes the origin's answer the mirror's, and checks content that the cache has not checked against its digest. */
export class ClientReply extends ForwardingReply {
  private flow: Flow = NO_FLOW;
  private isStored = true;
  private hash: Hash | undefined;
  /** Held back, so that a wrong body never looks whole. */
  private last: [bytes: Buffer, offset: number] | undefined;

  constructor(
    next: Reply,
    private readonly mirror: Mirror,
    private readonly asked: MirrorRequest,
    private readonly request: CacheRequest,
    private readonly resource: Resource,
  ) {
    super(next);
  }

  override decide(decision: Decision): void {
    this.isStored = decision.notStored === undefined;
    super.decide(decision);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    const { status, fields } = variant.head;
    const isAsStored = status === 200 && this.fieldsOf(fields) === fields && !this.uncheckedDigest;
    return isAsStored && this.asked.method === 'GET' && super.whole(variant, bytes, age);
  }

  override start(flow: Flow): void {
    super.start((this.flow = flow));
  }

  override head(head: ResponseHead): void {
    if (isRedirect(head.status)) {
      const message = `${this.request.target.url} redirects from https to http, or to no valid URL.`;
      super.problem(new Problem('http_protocol_error', message));
      return this.flow.abort();
    }
    const digest = head.status === 200 && this.asked.method === 'GET' ? this.uncheckedDigest : undefined;
    this.hash = digest === undefined ? undefined : createHash(digest.split(':', 1)[0]!);
    const fields = this.fieldsOf(head.fields);
    const next = this.resource.type === 'list' ? this.nextPage(head.fields) : undefined;
    super.head(head.withFields(next ? fields.plus('Link', `<${next}>; rel="next"`) : fields));
  }

  override chunk(bytes: Buffer, offset: number): void {
    if (this.asked.method === 'HEAD') return;
    if (!this.hash) return super.chunk(bytes, offset);
    const { last } = this;
    this.hash.update(bytes);
    this.last = [Buffer.from(bytes), offset];
    if (last) super.chunk(...last);
  }

  override done(trailers?: Fields): void {
    if (this.hash && 'digest' in this.resource && !this.resource.digest.endsWith(`:${this.hash.digest('hex')}`)) {
      const message = `The body of ${this.request.target.url} does not have the digest in its URL.`;
      return super.problem(new Problem('http_protocol_error', message));
    }
    if (this.last) super.chunk(...this.last);
    super.done(trailers);
  }

  private fieldsOf(received: Fields): Fields {
    return ownFields(received, this.mirror, this.asked.client).filter((name) => !OF_ORIGIN.test(name));
  }

  private get uncheckedDigest(): string | undefined {
    const digest = 'digest' in this.resource ? this.resource.digest : undefined;
    return this.isStored && digest === `sha256:${this.request.sha256}` ? undefined : digest;
  }

  private nextPage(fields: Fields): string | undefined {
    const { target } = this.request;
    const reference = /<([^>]*)>[^<]*;\s*rel="?next\b/i.exec(fields.get('link') ?? '')?.[1];
    const page = reference === undefined ? undefined : resolveTarget(reference, target);
    // Only its query is used, so it does not matter by which name the registry knows itself.
    return page && page.path !== withoutQuery(page.path) ? pageAt(this.asked.path, page) : undefined;
  }
}
