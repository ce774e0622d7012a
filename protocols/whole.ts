import type { Sink } from '../copier/contract';
import type { ResponseHead } from '../policy/caching/response';
import { ownHead } from '../proxy/exchange';
import type { OwnAnswer } from '../proxy/mirrors/contract';

/** A response that is short enough to hold. */
export interface Whole {
  readonly head: ResponseHead;
  readonly body: Buffer;
}

export function wholeOf({ status, fields, body }: OwnAnswer, now: number): Whole {
  return { head: ownHead(status, fields, body.length, now), body };
}

export function sendWhole(sink: Sink, method: string, { head, body }: Whole): void {
  sink.head(head);
  if (method !== 'HEAD' && body.length > 0) sink.chunk(body, 0);
  sink.done();
}
