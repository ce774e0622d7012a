import { pipeline, type Writable } from 'node:stream';
import type { Reply } from '../../cache/contract';
import type { Variant } from '../../cache/variant';
import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../forwarding-reply';
import { decodersFor } from '../../http/content-coding';
import { assetFinder, findPreloads, type OnLink } from './links';

/** Looks for assets in a page as it passes. The page never waits for that. */
export class PageScan extends ForwardingReply {
  private scan: Writable | undefined;

  constructor(
    next: Reply,
    private readonly url: string,
    private readonly limit: number,
    private readonly onLink: OnLink,
  ) {
    super(next);
  }

  override whole(variant: Variant, bytes: Buffer, age: number): boolean {
    return !isPage(variant.head) && super.whole(variant, bytes, age);
  }

  override head(head: ResponseHead): void {
    super.head(head);
    if (!isPage(head) || !this.isOpen) return;
    findPreloads(head.fields.get('link') ?? '', this.url, this.onLink);
    const decoders = decodersFor(head.fields);
    if (!decoders) return;
    const finder = assetFinder(this.url, this.limit, this.onLink).on('error', () => {});
    if (decoders.length > 0) pipeline([...decoders, finder], () => {});
    this.scan = decoders[0] ?? finder;
  }

  override chunk(bytes: Buffer, offset: number): void {
    super.chunk(bytes, offset);
    if (this.scan?.writable && offset < this.limit) this.scan.write(bytes);
  }

  override done(trailers?: Fields): void {
    super.done(trailers);
    this.scan?.end();
  }
}

function isPage(head: ResponseHead): boolean {
  return head.status === 200 && (head.mediaType === 'text/html' || head.mediaType === 'application/xhtml+xml');
}
