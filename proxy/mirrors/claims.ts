import type { Client } from '../../cache/contract';
import { climbs } from '../../http/dot-segments';
import type { Fields } from '../../http/fields';
import { parseOrigin } from '../../http/target';
import { malformed } from '../checks';
import type { IncomingRequest } from '../contract';
import type { LoadedConfig } from '../loaded-config';
import type { Mirrored, MirrorKind, OwnAnswer } from './contract';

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
  const request = { method, path, fields, client, ownUrl: ownUrl(head.received, peer.isSecure === true) };
  for (const kind of kinds) {
    const ofKind = mirrors.get(kind.name);
    const claimed = ofKind && kind.claim(request, ofKind);
    if (claimed) return claimed;
  }
  throw malformed('No mirror has this path. "ngcache mirrors" lists their URLs.', 404);
}

function ownUrl(fields: Fields, isSecure: boolean): string {
  const host = fields.get('host');
  if (!host) throw malformed('A request to a mirror needs a Host field.');
  // A load balancer in front may have ended the client's TLS.
  const scheme = isSecure || fields.tokens('x-forwarded-proto')[0] === 'https' ? 'https' : 'http';
  return parseOrigin(`${scheme}://${host}`).url;
}
