import type { Reply } from '../../cache/contract';
import type { Variant } from '../../cache/variant';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';

/** Passes on a registry's answer, and tells of the challenges in it. */
export class RegistryReply extends ForwardingReply {
  constructor(
    next: Reply,
    private readonly onChallenge: (challenge: string) => void,
  ) {
    super(next);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    return variant.head.status !== 401 && super.whole(variant, bytes, age);
  }

  override head(head: ResponseHead): void {
    if (head.status === 401) head.fields.all('www-authenticate').forEach(this.onChallenge);
    super.head(head);
  }
}
