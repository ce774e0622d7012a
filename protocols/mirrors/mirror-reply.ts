import type { Reply } from '../../cache/contract';
import type { Variant } from '../../cache/variant';
import type { Fields } from '../../http/fields';
import { escapeTarget, type Target } from '../../http/target';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import { type Links, parseLink } from './links';
import { ownFields } from './own-fields';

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
    const fields = ownFields(head.fields, mirror, request.client);
    const location = fields.get('location');
    const url = location === undefined ? undefined : parseLink(escapeTarget(location), this.asked.url);
    return url ? fields.with('Location', this.links.to(url)) : fields;
  }
}
