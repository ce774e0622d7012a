import type { Reply } from '../cache/contract';
import type { Variant } from '../cache/variant';
import type { Flow } from '../copier/contract';
import type { Decision } from '../policy/decision';
import type { Fields } from '../http/fields';
import type { ResponseHead } from '../policy/caching/response';

/** A reply that passes everything on. What stands between the cache and a client overrides the parts it needs. */
export class ForwardingReply implements Reply {
  constructor(protected readonly next: Reply) {}

  get isOpen(): boolean {
    return this.next.isOpen;
  }

  decide(decision: Decision): void {
    this.next.decide(decision);
  }

  whole(variant: Variant, bytes: Buffer, age: number): boolean {
    return this.next.whole(variant, bytes, age);
  }

  start(flow: Flow): void {
    this.next.start(flow);
  }

  interim(head: ResponseHead): void {
    this.next.interim?.(head);
  }

  head(head: ResponseHead): void {
    this.next.head(head);
  }

  chunk(bytes: Buffer, offset: number): void {
    this.next.chunk(bytes, offset);
  }

  done(trailers?: Fields): void {
    this.next.done(trailers);
  }

  problem(error: Error): void {
    this.next.problem(error);
  }
}
