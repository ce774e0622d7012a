import type { Transform } from 'node:stream';
import { constants, createGzip } from 'node:zlib';
import type { Reply } from '../../../cache/contract';
import type { Variant } from '../../../cache/variant';
import { type Flow, NO_FLOW, type Sink } from '../../../copier/contract';
import { Conversion } from '../../../copier/conversion';
import { decodersFor, isDecodable } from '../../../http/content-coding';
import { formatEntityTag, parseEntityTags } from '../../../http/entity-tag';
import type { Fields } from '../../../http/fields';
import { messageOf, Problem } from '../../../http/problem';
import type { ResponseHead } from '../../../policy/caching/response';
import { ForwardingReply } from '../../../proxy/forwarding-reply';
import type { Links } from '../links';

/** Where a document is. */
export interface Place {
  /** Below the mirror's name, without the query. */
  readonly path: string;
  /** At the origin. Relative links start here. */
  readonly url: string;
  readonly links: Links;
}

/** The responses of a kind that hold links. */
export interface Documents {
  mayBeAt(path: string): boolean;
  /** What makes the stream that rewrites the decoded body. Undefined if this response is no document after all. */
  rewriter(head: ResponseHead, place: Place): (() => Transform) | undefined;
}

/** These hold for the origin's bytes alone. A date would also outlast a change of the mirror's settings. */
const OF_THE_BYTES =
  /^(?:content-(?:length|encoding|md5|digest)|(?:repr-)?digest|etag|last-modified|accept-ranges|x-goog-hash|x-checksum-.*)$/;

/** The fields with which to ask for what may be a document: for all of it, and in a coding that can be undone. */
export function documentFields(asked: Fields, links: Links): Fields {
  let fields = asked.without('range', 'if-range', 'if-modified-since');
  const tags = parseEntityTags(fields.get('if-none-match'));
  if (Array.isArray(tags)) {
    const suffix = `-${links.version}`;
    const own = tags.filter(({ value }) => value.endsWith(suffix));
    const origins = own.map(({ value }) => formatEntityTag({ value: value.slice(0, -suffix.length), weak: true }));
    fields = own.length > 0 ? fields.with('If-None-Match', origins.join(', ')) : fields.without('if-none-match');
  }
  const codings = fields.tokens('accept-encoding');
  const known = codings.filter((coding) => isDecodable(coding.split(/[ \t;]/, 1)[0]!));
  return known.length === codings.length ? fields : fields.with('Accept-Encoding', known.join(', ') || 'identity');
}

/** Rewrites a document on its way to one client. The cache has it as the origin sent it. */
export class DocumentReply extends ForwardingReply {
  private source: Flow = NO_FLOW;
  /** The first step of the rewriting, once that has begun. */
  private body: Sink | undefined;

  constructor(
    next: Reply,
    private readonly documents: Documents,
    private readonly place: Place,
  ) {
    super(next);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    return !this.rewriterFor(variant.head) && super.whole(variant, bytes, age);
  }

  override start(flow: Flow): void {
    this.source = flow;
    if (!this.body || !this.isOpen) super.start(flow);
  }

  override head(head: ResponseHead): void {
    // Only the tag of a rewritten document was passed on, so only that can have matched.
    if (head.status === 304) return super.head(this.rewrittenHead(head, false));
    const rewriter = this.rewriterFor(head);
    if (!rewriter) return super.head(head);
    const { method, fields } = this.place.links.request;
    const compresses = head.fields.has('content-encoding') && takesGzip(fields);
    const rewritten = this.rewrittenHead(head, compresses);
    if (method === 'HEAD') return super.head(rewritten);
    const decoders = decodersFor(head.fields);
    if (!decoders) {
      super.problem(unreadable(`its coding "${head.fields.get('content-encoding')}" is unknown`));
      return this.source.abort();
    }
    const encoders = compresses ? [createGzip({ level: constants.Z_BEST_SPEED, flush: constants.Z_SYNC_FLUSH })] : [];
    this.body = [...decoders, rewriter(), ...encoders].reduceRight<Sink>(
      (sink, transform) => new Conversion(sink, transform),
      withLateHead(this.next, rewritten),
    );
    this.body.start({
      abort: () => this.source.abort(),
      pause: () => this.source.pause(),
      resume: () => this.source.resume(),
    });
  }

  override chunk(bytes: Buffer, offset: number): void {
    (this.body ?? this.next).chunk(bytes, offset);
  }

  override done(trailers?: Fields): void {
    this.source = NO_FLOW;
    if (this.body) this.body.done();
    else super.done(trailers);
  }

  override problem(error: Error): void {
    this.source = NO_FLOW;
    (this.body ?? this.next).problem(error);
  }

  private rewriterFor(head: ResponseHead): (() => Transform) | undefined {
    if (head.status !== 200 && head.status !== 203) return undefined;
    return this.documents.rewriter(head, { ...this.place, url: head.provenance.source?.url ?? this.place.url });
  }

  private rewrittenHead(head: ResponseHead, compresses: boolean): ResponseHead {
    const tag = head.control.entityTag;
    let fields = head.fields.filter((name) => !OF_THE_BYTES.test(name));
    if (tag)
      fields = fields.plus('ETag', formatEntityTag({ value: `${tag.value}-${this.place.links.version}`, weak: true }));
    if (compresses) fields = fields.plus('Content-Encoding', 'gzip');
    return head.withFields(fields.plus('Vary', 'Accept-Encoding, X-Forwarded-Proto'));
  }
}

function takesGzip(fields: Fields): boolean {
  return fields.tokens('accept-encoding').some((coding) => /^gzip(?:$|\s*;\s*q=(?:1|0\.\d*[1-9]))/.test(coding));
}

/** The head waits for the first bytes, so that a document which is unreadable from its start gets a proper error. */
function withLateHead(reply: Reply, head: ResponseHead): Sink {
  let isSent = false;
  const sendHead = (): void => {
    if (!isSent) reply.head(head);
    isSent = true;
  };
  return {
    start: (flow) => reply.start(flow),
    head() {},
    chunk: (bytes, offset) => (sendHead(), reply.chunk(bytes, offset)),
    done: () => (sendHead(), reply.done()),
    problem: (error) => reply.problem(error instanceof Problem ? error : unreadable(messageOf(error))),
  };
}

function unreadable(cause: string): Problem {
  return new Problem('http_protocol_error', `The links in the origin's answer cannot be rewritten: ${cause}.`);
}
