import type { Reply } from '../../cache/contract';
import type { Variant } from '../../cache/variant';
import { type Fields, splitList } from '../../http/fields';
import { escapeTarget, type Target } from '../../http/target';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import { type Links, parseLink } from './links';

/** These speak of the origin's host or its URLs. A client would take them for the proxy's, which all mirrors share. */
const OF_THE_HOST =
  /^(?:set-cookie2?|strict-transport-security|alt-svc|clear-site-data|service-worker-allowed|content-location|link)$/;
/** What a browser may run. */
const MAY_BE_PAGE = /html|xml|^multipart\/x-|^$/;

/** Makes an origin's head fit to come from the mirror. */
export class MirrorReply extends ForwardingReply {
  constructor(
    next: Reply,
    private readonly links: Links,
    private readonly asked: Target,
  ) {
    super(next);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    return this.fieldsOf(variant.head) === variant.head.fields && super.whole(variant, bytes, age);
  }

  /** Early hints name the origin's URLs. */
  override interim(): void {}

  override head(head: ResponseHead): void {
    super.head(head.withFields(this.fieldsOf(head)));
  }

  private fieldsOf(head: ResponseHead): Fields {
    const { mirror, request } = this.links;
    // With CORS, any web page could use the operator's login through the browser of someone who is allowed.
    let fields = head.fields.filter(
      (name) => !OF_THE_HOST.test(name) && !(mirror.login && name.startsWith('access-control-')),
    );
    const location = fields.get('location');
    const url = location === undefined ? undefined : parseLink(escapeTarget(location), this.asked.url);
    if (url) fields = fields.with('Location', this.links.to(url));
    // One origin's scripts must not read the other mirrors.
    if (MAY_BE_PAGE.test(head.mediaType)) fields = fields.plus('Content-Security-Policy', 'sandbox');
    return mirror.login && request.client.user !== undefined ? asPrivate(fields) : fields;
  }
}

/** A cache between the client and the mirror must not pass it on to those who have not logged in. */
function asPrivate(fields: Fields): Fields {
  const others = splitList(fields.get('cache-control') ?? '').filter(
    (one) => !/^(?:public|private|s-maxage)\b/i.test(one),
  );
  return fields.with('Cache-Control', ['private', ...others].join(', '));
}
