import ipaddr from 'ipaddr.js';
import type { Client, Clock } from '../../cache/contract';
import { BoundedMap } from '../../collections/bounded-map';
import { fingerprint } from '../../policy/sharing/credentials';
import { Problem } from '../../http/problem';
import type { Settings } from '../../config/schema';
import { isLoopbackClient } from '../../http/addresses';
import { Destinations } from './destinations';
import { inRange, parseClientRange } from '../../config/host-list';
import { type PasswordCheck, readHtpasswd } from './htpasswd';
import { OwnNames } from './own-names';

/** Wrong passwords per window. An address gets more than one user at it, because a whole office may share it. */
const MOST_FAILURES = { user: 10, address: 100 };
/** In milliseconds. */
const FAILURE_WINDOW = 60_000;
const BASIC = 'Basic realm="ngcache", charset="UTF-8"';
/** To a mirror's client, this is a web site. */
const CHALLENGES = {
  proxy: { status: 407, fields: { 'Proxy-Authenticate': BASIC } },
  mirror: { status: 401, fields: { 'WWW-Authenticate': BASIC } },
};

export interface AdmittedClient extends Client {
  readonly reach: Destinations;
}

/** Decides who may use the proxy. */
export class AccessControl {
  readonly ownNames: OwnNames;
  private readonly ranges: ReturnType<typeof parseClientRange>[];
  private readonly fromLoopback: Destinations;
  private readonly fromElsewhere: Destinations;
  /** Logins that were accepted or are being checked: a password hash is too slow to compute per request. */
  private readonly logins = new BoundedMap<string, Promise<boolean>>(10_000);
  private readonly failures = new BoundedMap<string, { count: number; since: number }>(10_000);

  private constructor(
    settings: Settings['access'],
    private readonly checkPassword: PasswordCheck | undefined,
    private readonly clock: Clock,
  ) {
    this.ownNames = new OwnNames(settings.ownNames);
    this.ranges = settings.clients.map(parseClientRange);
    this.fromLoopback = new Destinations(settings, true);
    this.fromElsewhere = new Destinations(settings, false);
  }

  static async load(settings: Settings['access'], clock: Clock): Promise<AccessControl> {
    return new AccessControl(settings, settings.users === null ? undefined : await readHtpasswd(settings.users), clock);
  }

  /** Throws, or rejects with, the refusal. */
  admit(
    address: string,
    authorization: string | undefined,
    as: keyof typeof CHALLENGES = 'proxy',
  ): AdmittedClient | Promise<AdmittedClient> {
    const isListed = this.ranges.some((range) => inRange(ipaddr.parse(address), range));
    if (isListed || (!this.checkPassword && isLoopbackClient(address))) return this.client(address);
    if (this.checkPassword) return this.logIn(address, authorization, this.checkPassword, as);
    throw new Problem('http_request_denied', `The client ${address} is not in access.clients.`);
  }

  /** For a client that was admitted before, or that is this program itself. */
  client(address: string, user?: string): AdmittedClient {
    return { address, user, reach: isLoopbackClient(address) ? this.fromLoopback : this.fromElsewhere };
  }

  /** Whether this is a login for the proxy, be the password right or wrong, and even from a client that needs none. */
  namesUser(authorization: string): boolean {
    const login = this.checkPassword && basicLogin(authorization);
    return login !== undefined && this.checkPassword!.knows(login.user);
  }

  private async logIn(
    address: string,
    authorization: string | undefined,
    check: PasswordCheck,
    as: keyof typeof CHALLENGES,
  ): Promise<AdmittedClient> {
    const given = basicLogin(authorization ?? '');
    if (!given) throw new Problem('http_request_denied', `This ${as} needs a user name and password.`, CHALLENGES[as]);
    const { user, password, encoded } = given;

    const tallies = [
      this.failuresOf(address, MOST_FAILURES.address),
      this.failuresOf(`${address} ${fingerprint(user)}`, MOST_FAILURES.user),
    ];
    const id = fingerprint(encoded);
    let login = this.logins.get(id);
    if (!login) {
      // Counted before the result is known, so that guesses in parallel are throttled too.
      for (const tally of tallies) tally.count++;
      login = check(user, password).then((isRight) => {
        if (isRight) for (const tally of tallies) tally.count--;
        else this.logins.delete(id);
        return isRight;
      });
      this.logins.set(id, login);
    }
    if (!(await login)) throw new Problem('http_request_denied', 'The user name or password is wrong.', CHALLENGES[as]);
    return this.client(address, user);
  }

  /** Throws if there have been too many. */
  private failuresOf(key: string, most: number): { count: number } {
    const now = this.clock();
    let failures = this.failures.get(key);
    if (!failures || Math.abs(now - failures.since) >= FAILURE_WINDOW)
      this.failures.set(key, (failures = { count: 0, since: now }));
    if (failures.count < most) return failures;
    const wait = String(Math.ceil((failures.since + FAILURE_WINDOW - now) / 1000));
    throw new Problem('http_request_denied', `Too many failed logins; try again in ${wait} s.`, {
      status: 429,
      fields: { 'Retry-After': wait },
    });
  }
}

function basicLogin(authorization: string): { user: string; password: string; encoded: string } | undefined {
  const encoded = /^basic +([\w+/]+=*)$/i.exec(authorization)?.[1] ?? '';
  const [, user, password = ''] = /^([^:]*):(.*)$/s.exec(Buffer.from(encoded, 'base64').toString()) ?? [];
  return user === undefined ? undefined : { user, password, encoded };
}
