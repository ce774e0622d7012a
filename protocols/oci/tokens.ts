import { BoundedMap } from '../../collections/bounded-map';
import type { Fields } from '../../http/fields';
import { type Origin, type Target, withoutQuery } from '../../http/target';
import { fingerprint, identityOf } from '../../policy/sharing/credentials';
import { bearerChallenge } from './challenge';

/** Parameters of a token request that say what it is for. Any other may be a credential. */
const HARMLESS_PARAMETER = /^(?:scope|service|account|client_id|offline_token|access_type|grant_type)$/;

/** Who a token was issued to: the value of Authorization that stands for them, or null for nobody in particular. */
export type Login = string | null;

/** Registry tokens differ on every pull. This knows, for those that it saw issued, which login each stands for. */
export class Tokens {
  private readonly realms = new BoundedMap<string, true>(1024);
  private readonly named = new BoundedMap<string, true>(4096);
  private readonly issued = new BoundedMap<string, { realm: string; login: Login }>(10_000);

  /** Notes the token service that a registry has named to an anonymous client. */
  challenged(asked: Target, challenge: string): void {
    const realm = bearerChallenge(challenge, asked)?.realm;
    if (!realm) return;
    this.realms.set(withoutQuery(realm.url), true);
    this.named.set(`${asked.origin.url} ${withoutQuery(realm.url)}`, true);
  }

  isRealm({ url }: Target): boolean {
    return this.realms.size > 0 && this.realms.has(withoutQuery(url));
  }

  add(token: string, realm: Target, login: Login): void {
    this.issued.set(fingerprint(token), { realm: withoutQuery(realm.url), login });
  }

  /** Undefined unless the registry's own token service issued it: any server can claim a token for anonymous. */
  loginFor(registry: Origin, authorization: string): Login | undefined {
    const [, token] = /^Bearer +(\S+)$/i.exec(authorization) ?? [];
    const known = token === undefined ? undefined : this.issued.get(fingerprint(token));
    return known && this.named.has(`${registry.url} ${known.realm}`) ? known.login : undefined;
  }
}

/** Who is asking for a token. A user and password are the same login in a form as in Authorization. */
export function loginOf(target: Target, fields: Fields, form: string): Login {
  const query = target.url.slice(withoutQuery(target.url).length + 1);
  const parameters = new URLSearchParams(`${query}&${form}`);
  let login = fields.get('authorization') ?? null;
  if (login === null && parameters.has('password')) {
    login = `Basic ${Buffer.from(`${parameters.get('username')}:${parameters.get('password')}`).toString('base64')}`;
    parameters.delete('username');
    parameters.delete('password');
  }
  const others = [...parameters].filter(([name]) => !HARMLESS_PARAMETER.test(name));
  const { credentials } = identityOf(fields.without('authorization'));
  if (others.length === 0 && credentials === undefined) return login;
  return `Login ${fingerprint(JSON.stringify([login, others, credentials]))}`;
}

export function withLogin(fields: Fields, login: Login): Fields {
  return login === null ? fields.without('authorization') : fields.with('Authorization', login);
}
