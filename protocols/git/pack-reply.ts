import type { Reply } from '../../cache/contract';
import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import { describedPack } from './pack-answer';

/** Turns the cache's answer for a pack's entry back into the answer to a fetch. */
export class PackReply extends ForwardingReply {
  private decision: Decision | undefined;
  private response: ResponseHead | undefined;

  constructor(
    next: Reply,
    private readonly onStored: (isAssembled: boolean) => void,
  ) {
    super(next);
  }

  override whole(): boolean {
    return false;
  }

  override decide(decision: Decision): void {
    this.decision = decision;
    super.decide(this.response ? inGitsTerms(decision, this.response) : decision);
  }

  override head(head: ResponseHead): void {
    this.response = head;
    if (this.decision) this.decide(this.decision);
    super.head(forClient(head));
  }

  override done(trailers?: Fields): void {
    const pack = this.response && describedPack(this.response);
    if (pack && !this.decision?.notStored) this.onStored(pack.fetched !== undefined);
    super.done(trailers);
  }
}

/** No cache between here and the client may keep it. */
export function forClient(head: ResponseHead): ResponseHead {
  return head.withFields(head.fields.without('content-description', 'age').with('Cache-Control', 'no-store'));
}

function inGitsTerms(decision: Decision, head: ResponseHead): Decision {
  const { result, notStored, collapsed, originStatus } = decision;
  const pack = describedPack(head);
  if (!pack && head.status !== 200) return { result: 'pass', reason: 'uri-miss', notStored: 'status', originStatus };
  if (!pack) return { result: 'pass', reason: 'no-pack', replays: true, originStatus };
  if (result === 'hit') return { result: 'revalidated', reason: 'authorised' };
  if (pack.fetched !== undefined)
    return { result: 'revalidated', reason: 'assembled', collapsed, fetched: collapsed ? undefined : pack.fetched };
  const note = notStored === 'framing' ? 'The pack broke off, or does not have its checksum.' : undefined;
  return { ...decision, ttl: undefined, note };
}
