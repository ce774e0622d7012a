import type { MirrorLogin } from '../../config/mirror-schema';
import type { Fields } from '../../http/fields';
import { parseTarget, type Target } from '../../http/target';
import { isHarmlessField } from '../../policy/sharing/credentials';
import type { Mirror } from './contract';

/**
 * The fields with which a mirror asks for `target`. Only its own origin gets credentials. Beside the operator's login
 * nothing unknown is passed on, since a field such as X-HTTP-Method-Override could make it do more than read.
 */
export function fieldsFor(mirror: Mirror, target: Target, fields: Fields): Fields {
  if (target.origin.url !== parseTarget(mirror.origin).origin.url) return withoutCredentials(fields);
  if (mirror.login) return withoutCredentials(fields).plus('Authorization', authorizationOf(mirror.login));
  return mirror.forwardLogin ? fields : withoutCredentials(fields);
}

/** Any field that is not known to be harmless may be a credential. */
export function withoutCredentials(fields: Fields): Fields {
  return fields.filter((name) => isHarmlessField(name) || name === 'content-encoding');
}

export function authorizationOf(login: MirrorLogin): string {
  if ('token' in login) return `Bearer ${login.token}`;
  return `Basic ${Buffer.from(`${login.username}:${login.password}`).toString('base64')}`;
}
