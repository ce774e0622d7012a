import { isSecret } from '../policy/sharing/credentials';
import { RequestHead } from '../policy/caching/request';
import type { Exchange } from './exchange';

/** RFC 9110 §7.6.2: the head to forward for a TRACE or OPTIONS, or undefined if the proxy has answered it itself. */
export function countHop(exchange: Exchange, head: RequestHead): RequestHead | undefined {
  const text = head.fields.get('max-forwards') ?? '';
  if (!/^\d+$/.test(text)) return head;
  const left = Math.min(Number(text), Number.MAX_SAFE_INTEGER);
  if (left > 0) return new RequestHead(head.received.with('Max-Forwards', String(left - 1)), exchange.startedAt);
  answerAsFinalRecipient(exchange);
  return undefined;
}

export function answerAsFinalRecipient(exchange: Exchange): void {
  const { method, target, version, head } = exchange.incoming;
  exchange.decide({ result: 'local', reason: 'generated' });
  if (method === 'OPTIONS') {
    return exchange.answer(
      200,
      { Allow: 'GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE, CONNECT' },
      Buffer.alloc(0),
    );
  }
  // §9.3.8: the echo leaves out what a script in the client should not get to see.
  const echo = `${method} ${target} HTTP/${version}\r\n${head.received.filter((name) => !isSecret(name)).toString()}\r\n`;
  exchange.answer(200, { 'Content-Type': 'message/http' }, Buffer.from(echo, 'latin1'));
}
