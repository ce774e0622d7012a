import type { OriginRequest, Upstream } from '../../../cache/contract';
import { BoundedMap } from '../../../collections/bounded-map';
import type { Sink } from '../../../copier/contract';
import { Fields } from '../../../http/fields';
import { Problem } from '../../../http/problem';
import { parseTarget } from '../../../http/target';
import type { ResponseHead } from '../../../policy/caching/response';
import { Ruling } from '../../../policy/rules/ruling';
import { fingerprint } from '../../../policy/sharing/credentials';
import type { MirrorHost } from '../../../proxy/mirrors/contract';
import { sendWhole, type Whole, wholeOf } from '../../whole';
import { registryError } from './answers';
import { bearerChallenge, type Challenge } from '../../oci/challenge';
import { readTokenAnswer } from '../../oci/token-reply';
import { collect } from './collect';
import { type Detour, detour } from './detour';
import { resourceAt } from './names';

/** In seconds. A token is kept no longer than this, so that a login which the origin has withdrawn stops working. */
const LONGEST_USE = 300;
/** In milliseconds. For this long a challenge spares other logins the request that would only repeat it. */
const CHALLENGE_USE = 60_000;
/** The mirror's clients may have no way to where a redirect leads, and must not be sent there with their logins. */
const FOLLOWING = new Ruling([{ match: {}, followRedirects: true }]);

/** A token, or the answer to give for want of one. */
type Grant = { token: string } | { refusal: Whole };

interface Held {
  readonly grant: Promise<Grant>;
  until: number;
}

/**
 * The way to a registry for requests that carry a login or nothing: it gets and sends the tokens. The cache never
 * sees one, so what it stores belongs to the login.
 */
export class OriginTokens implements Upstream {
  private readonly challenges = new BoundedMap<string, { challenge: Challenge; until: number }>(4096);
  private readonly held = new BoundedMap<string, Held>(10_000);

  constructor(private readonly host: MirrorHost) {}

  send(asked: OriginRequest, sink: Sink): void {
    const request = asked.ruling.followRedirects ? asked : { ...asked, ruling: FOLLOWING };
    const repository = resourceAt(request.target.path)?.repository;
    const hasOwnToken = !/^Basic /i.test(request.fields.get('authorization') ?? 'Basic ');
    if (repository === undefined || hasOwnToken) return this.host.cache.origins.send(request, sink);
    detour(sink, (own) => this.authorise(request, repository, own));
  }

  private async authorise(request: OriginRequest, repository: string, sink: Detour): Promise<void> {
    const { origins, clock } = this.host.cache;
    const { target, fields, client, method } = request;
    const place = `${target.origin.url}/${repository}`;
    const id = fingerprint(`${place} ${client.reach.id} ${fields.get('authorization') ?? ''}`);
    let tried: Held | undefined;
    /** Resolves to the registry's challenge if it refuses, unless that is to be the answer. */
    const ask = async (challenge: Challenge | undefined, isLast: boolean): Promise<Challenge | undefined> => {
      const known = this.held.get(id);
      if (known && known !== tried && clock() < known.until) tried = known;
      else tried = challenge && this.obtain(id, request, repository, challenge);
      const grant = await tried?.grant;
      if (grant && 'refusal' in grant) return void sendWhole(sink, method, grant.refusal);
      const sent = grant ? { ...request, fields: fields.with('Authorization', `Bearer ${grant.token}`) } : request;
      const refusal = await sink.offer(
        (own) => origins.send(sent, own),
        (head) => isLast || !challengeIn(head, request),
      );
      return refusal && challengeIn(refusal, request);
    };
    const recent = this.challenges.get(place);
    const challenge = await ask(recent && clock() < recent.until ? recent.challenge : undefined, false);
    if (!challenge) return;
    this.challenges.set(place, { challenge, until: clock() + CHALLENGE_USE });
    await ask(challenge, true);
  }

  /** Requests that need the same token meanwhile wait for this one. */
  private obtain(id: string, request: OriginRequest, repository: string, challenge: Challenge): Held {
    const askedAt = this.host.cache.clock();
    const settle = async (): Promise<Grant> => {
      let seconds = 0;
      try {
        const answer = await this.askRealm(request, repository, challenge);
        if (answer.head.status !== 200) return { refusal: refusalFor(answer.head, challenge) };
        const { tokens, expiresIn } = readTokenAnswer(answer);
        const token = tokens.find((candidate) => /^[\x21-\x7e]+$/.test(candidate));
        if (!token) throw new Problem('http_protocol_error', `${challenge.realm.origin.url} answered with no token.`);
        seconds = Math.min(0.9 * expiresIn, LONGEST_USE);
        return { token };
      } finally {
        held.until = seconds > 0 ? askedAt + 1000 * seconds : -Infinity;
      }
    };
    const held: Held = { until: Infinity, grant: Promise.resolve().then(settle) };
    this.held.set(id, held);
    return held;
  }

  /** Under the client's access rules, like any request of its own: a registry can name any host. */
  private askRealm(request: OriginRequest, repository: string, { realm, service, scope }: Challenge): Promise<Whole> {
    const { origin } = request.target;
    if (origin.scheme === 'https' && realm.origin.scheme === 'http') {
      throw new Problem('http_request_denied', `${origin.url} names a token service without TLS, ${realm.origin.url}.`);
    }
    const url = new URL(realm.url);
    if (service) url.searchParams.set('service', service);
    for (const one of (scope || `repository:${repository}:pull`).split(' ')) url.searchParams.append('scope', one);
    const own = request.fields.filter((name) => name === 'authorization' || name === 'user-agent');
    const fields = own.overlaidWith(Fields.of({ Accept: 'application/json', 'Cache-Control': 'no-store' }));
    return collect((reply) =>
      this.host.send(request.client, { method: 'GET', target: parseTarget(url.href), fields }, reply),
    );
  }
}

/** Only the registry itself can say where its logins go, and not a host that it redirects to. */
function challengeIn({ status, fields, provenance }: ResponseHead, { target }: OriginRequest): Challenge | undefined {
  if (status !== 401 || (provenance.source?.origin ?? target.origin.url) !== target.origin.url) return undefined;
  return bearerChallenge(fields.get('www-authenticate') ?? '', target);
}

/** The service's own body is not passed on: it may be any server's that the registry chose to name. */
function refusalFor({ status, fields, receivedAt }: ResponseHead, { realm }: Challenge): Whole {
  const message = `The token service at ${realm.origin.url} answered ${status}.`;
  const wait = fields.get('retry-after');
  const answer =
    status === 429
      ? registryError(429, 'TOOMANYREQUESTS', message, wait === undefined ? {} : { 'Retry-After': wait })
      : [400, 401, 403, 404].includes(status)
        ? registryError(401, 'UNAUTHORIZED', message)
        : registryError(status >= 500 ? status : 502, 'UNAVAILABLE', message);
  return wholeOf(answer, receivedAt);
}
