import type { Client } from '../../cache/contract';
import { climbs } from '../../http/dot-segments';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import { type Origin, parseOrigin } from '../../http/target';
import { malformed } from '../checks';
import type { IncomingRequest } from '../contract';
import type { LoadedConfig } from '../loaded-config';
import type { Mirror, Mirrored, MirrorKind, OwnAnswer } from './contract';

/** All mirrors share one host, so a cookie may be any origin's. The others tell of the way to this proxy. */
const NOT_FOR_ORIGINS = /^(?:cookie|forwarded|x-forwarded-[a-z-]+|x-real-ip)$/;

export function isForMirror({ target, peer }: IncomingRequest, { mirrors }: LoadedConfig): boolean {
  return mirrors.size > 0 && target.startsWith('/') && !peer.tunnel;
}

/** What the first kind that knows the request's path makes of it. Throws if none does. */
export function claim(
  kinds: readonly MirrorKind[],
  { mirrors, access }: LoadedConfig,
  { method, target, head, peer }: Pick<IncomingRequest, 'method' | 'target' | 'head' | 'peer'>,
  client: Client,
): Mirrored | OwnAnswer {
  const path = target.split('#', 1)[0]!;
  if (climbs(path)) throw malformed('The path of a mirror must not hold "..", in any spelling.');
  const isOwnLogin = head.fields.all('authorization').some((value) => access.namesUser(value));
  const fields = head.fields.filter((name) => !NOT_FOR_ORIGINS.test(name) && !(isOwnLogin && name === 'authorization'));
  const request = { method, path, fields, client, ownUrl: ownOrigin(head.received, peer.isSecure === true).url };
  for (const kind of kinds) {
    const ofKind = mirrors.get(kind.name);
    const claimed = ofKind && kind.claim(request, ofKind);
    if (claimed) return claimed;
  }
  throw malformed('No mirror has this path. "ngcache mirrors" lists their URLs.', 404);
}

/** Keeps the operator's login from a web page at a foreign name, which has neither our certificate nor a password. */
export function checkHost(
  mirror: Mirror,
  { access }: LoadedConfig,
  { head, peer }: IncomingRequest,
  client: Client,
): void {
  if (!mirror.login || peer.isSecure || client.user !== undefined) return;
  const own = ownOrigin(head.received, false);
  if (access.ownNames.has(own)) return;
  const advice = 'If that is a name of this proxy, add it to access.ownNames.';
  throw new Problem(
    'http_request_denied',
    `The mirror "${mirror.name}" has a login, and does not answer to ${own.host}. ${advice}`,
  );
}

function ownOrigin(fields: Fields, isSecure: boolean): Origin {
  const host = fields.get('host');
  if (!host) throw malformed('A request to a mirror needs a Host field.');
  // A load balancer in front may have ended the client's TLS.
  const scheme = isSecure || fields.tokens('x-forwarded-proto')[0] === 'https' ? 'https' : 'http';
  return parseOrigin(`${scheme}://${host}`);
}
