import type { CacheRequest, Reply } from '../../cache/contract';
import { present, type Presentation } from '../../cache/phases/presentation';
import { Valve } from '../../copier/valve';
import { hasContent, type ResponseHead } from '../../policy/caching/response';

/** Sends a client what it asked for of a whole response that is passing by. */
export class Delivery {
  hasBegun = false;
  private readonly valve = new Valve();
  private readonly presentation: Presentation;
  private held: Buffer[] = [];
  private position = 0;
  private taken = 0;
  private sent = 0;

  /** With `holds`, nothing is sent before `end` until there are more bytes than that, and the last ones never. */
  constructor(
    request: CacheRequest,
    private readonly reply: Reply,
    head: ResponseHead,
    private readonly holds?: number,
  ) {
    this.presentation = present(request, head, head.fields);
    reply.start(this.valve);
    if (holds === undefined) this.send(0);
  }

  async add(bytes: Buffer): Promise<void> {
    const { start, end } = this.presentation.ranges[0] ?? { start: 0, end: 0 };
    const part = bytes.subarray(Math.max(0, start - this.position), Math.max(0, end - this.position));
    this.position += bytes.length;
    if (part.length > 0) this.held.push(part);
    this.taken += part.length;
    if (this.holds === undefined) this.send(0);
    else if (this.taken > this.holds) this.send(1);
    if (this.holds === undefined && this.position >= end) this.end();
    if (this.reply.isOpen) await this.valve.opened;
  }

  end(): void {
    this.send(0);
    if (this.reply.isOpen) this.reply.done();
  }

  private send(keep: number): void {
    const chunks = this.held.splice(0, this.held.length - keep);
    if (!this.reply.isOpen) return;
    if (!this.hasBegun) this.reply.head(this.presentation.head);
    this.hasBegun = true;
    for (const bytes of chunks)
      if (this.reply.isOpen) this.reply.chunk(bytes, (this.sent += bytes.length) - bytes.length);
  }
}

/** For a body that is not in the lock, which `curl | sh` would run all the same. */
export function sendWithoutBody(reply: Reply, method: string, head: ResponseHead): void {
  const bare = head.fields.without('content-encoding', 'content-md5', 'content-digest').with('Content-Length', '0');
  reply.head(hasContent(method, head.status) ? head.withFields(bare) : head);
  reply.done();
}
