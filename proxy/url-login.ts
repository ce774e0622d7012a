import { RequestHead } from '../policy/caching/request';
import type { IncomingRequest } from './contract';

const LOGIN = /^([a-z][a-z\d+.-]*:\/\/)([^/?#]*)@/i;
/** A host and port, or a path: whatever has an `@` after one of these has no login. */
const NO_LOGIN = /^(?:\/|[a-z][a-z\d+.-]*:\/\/(?:\[[^\]@]*\]|[^:/?#@]*)(?::\d*)?[/?#])/i;

/**
 * Moves a login from the URL into Authorization, unless the request has that field. It comes before all else, so that
 * no key, log, error or view can show the login, and it counts as a credential like any other.
 */
export function withoutUrlLogin(incoming: IncomingRequest, clock: () => number): IncomingRequest {
  const { target, head } = incoming;
  if (!target.includes('@') || NO_LOGIN.test(target)) return incoming;
  const match = LOGIN.exec(target);
  // Where it cannot be told from the rest, the target is left for `targetOf` to refuse.
  if (!match) return { ...incoming, target: target.replace(/^(\w+:\/\/)?[^]*@/, '$1[hidden]@') };
  const [whole, scheme = '', login = ''] = match;
  const moved = { ...incoming, target: scheme + target.slice(whole.length) };
  if (login === '' || head.received.has('authorization')) return moved;
  const bytes = (login.includes(':') ? login : `${login}:`).replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
  const authorization = `Basic ${Buffer.from(bytes, 'latin1').toString('base64')}`;
  return { ...moved, head: new RequestHead(head.received.plus('Authorization', authorization), clock()) };
}
