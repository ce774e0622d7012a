import type { CacheRequest, Reply } from '../../cache/contract';
import { isSetback } from '../../policy/caching/offline';
import { type Incoming, readUpTo } from '../git/streams';
import { LARGEST_ANSWER, readTokenAnswer } from '../oci/token-reply';
import { sendWhole } from '../whole';
import { withFields } from './answers';
import { sendWithoutBody } from './delivery';

/** The request for a token that can be read. */
export function forToken(request: CacheRequest, now: number): CacheRequest {
  return withFields(request, request.head.received.without('accept-encoding'), now);
}

/** Passes on a token, a challenge or an outage. False for all else: a file can be named `token` too. */
export async function sendIfToken(reply: Reply, { head, body }: Incoming): Promise<boolean> {
  if (isSetback(head.status)) {
    body.destroy();
    sendWithoutBody(reply, 'GET', head);
    return true;
  }
  const { chunks, rest } = await readUpTo(body, LARGEST_ANSWER);
  rest?.destroy();
  const whole = { head, body: Buffer.concat(chunks) };
  if (rest || head.status !== 200 || readTokenAnswer(whole).tokens.length === 0) return false;
  sendWhole(reply, 'GET', whole);
  return true;
}
