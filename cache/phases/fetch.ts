import type { Fields } from '../../http/fields';
import { withoutValidators } from '../../policy/caching/validation';
import type { CacheRequest, Reply } from '../contract';
import { forward, type Forwarding } from './forward';
import type { At, Next } from './next';

/** Asks the origin, with nothing stored to validate. */
export async function fetch(
  origin: Forwarding,
  request: CacheRequest,
  reply: Reply,
  { miss }: At<'fetch'>,
): Promise<Next> {
  reply.decide({ result: 'pass', reason: miss.reason, varyField: miss.varyField });
  const answer = await forward(origin, request, reply, forwardedFields(request), miss);
  return 'response' in answer ? { phase: 'receive', miss, answer } : { phase: 'fail', miss, failure: answer };
}

/** The client's validators may be from wherever a redirect led before, so they are not sent to where it leads now. */
export function forwardedFields({ ruling, head }: CacheRequest): Fields {
  return ruling.followRedirects ? withoutValidators(head.fields) : head.fields;
}
