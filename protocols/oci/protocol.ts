import { randomBytes } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { CacheRequest, Reply } from '../../cache/contract';
import type { Target } from '../../http/target';
import { RequestHead, requestCredentials } from '../../policy/caching/request';
import type { Protocol, ProtocolHost } from '../../proxy/protocol';
import { RegistryReply } from './registry-reply';
import { type LocalAnswer, StandIn } from '../stand-in';
import { TokenReply } from './token-reply';
import { loginOf, Tokens, withLogin } from './tokens';

const PING = '/v2/';
const CONTENT = /^\/v2\/[^?]+\/(?:(?:blobs|manifests|referrers)\/[^/?]+|tags\/list)(?:\?|$)/;
const ASKS_FOR_TOKEN = /[?&]scope=repository(?::|%3a)/i;
const LARGEST_FORM = 64 * 1024;
const API_VERSION = { 'Docker-Distribution-Api-Version': 'registry/2.0' };

/**
 * Container registries. What a token fetches belongs to the login that the token was issued to, and to everyone if
 * there was none. Offline, the proxy stands in for the ping and the token service.
 */
export class OciProtocol implements Protocol {
  private readonly tokens = new Tokens();

  constructor(private readonly host: ProtocolHost) {}

  take(request: CacheRequest, reply: Reply): boolean {
    const { method, target } = request;
    if (!this.host.settings().presets.includes('oci')) return false;
    const isRead = method === 'GET' || method === 'HEAD';
    if (isRead && (target.path === PING || CONTENT.test(target.path))) this.toRegistry(request, reply);
    else if (method === 'GET' && (this.tokens.isRealm(target) || ASKS_FOR_TOKEN.test(target.path)))
      this.toRealm(request, reply, '');
    else if (method === 'POST' && this.tokens.isRealm(target) && hasSmallForm(request))
      this.postToRealm(request, reply);
    else return false;
    return true;
  }

  identify(request: CacheRequest): CacheRequest {
    const { target, head } = request;
    const authorization = head.fields.get('authorization');
    // A ping has to go on telling a client without a token to get one.
    const login =
      authorization && CONTENT.test(target.path) ? this.tokens.loginFor(target.origin, authorization) : undefined;
    if (login === undefined) return request;
    return { ...request, head: new RequestHead(head.received, this.host.cache.clock(), withLogin(head.fields, login)) };
  }

  private toRegistry(request: CacheRequest, reply: Reply): void {
    const { cache } = this.host;
    const { method, target, head } = request;
    const authorization = head.fields.get('authorization');
    const isPing = target.path === PING;
    if (isPing || (authorization === undefined && target.path.includes('/manifests/'))) {
      reply = new StandIn(reply, this.host, method, () => this.challenge(request));
    }
    if (requestCredentials(request) === undefined) {
      return cache.handle(request, new RegistryReply(reply, (challenge) => this.tokens.challenged(target, challenge)));
    }
    cache.handle(this.identify(request), reply);
  }

  private toRealm(request: CacheRequest, reply: Reply, form: string): void {
    const { method, target, head } = request;
    const login = loginOf(target, head.fields, form);
    const issue = (token: string): void => this.tokens.add(token, target, login);
    // Nothing is checked here: a wrong password is another login, for which nothing is stored.
    const standIn = new StandIn(reply, this.host, method, async () => {
      const token = randomBytes(24).toString('base64url');
      issue(token);
      return { status: 200, json: { token, access_token: token, expires_in: 300 } };
    });
    this.host.cache.handle(request, new TokenReply(standIn, issue));
  }

  /** The OAuth 2 form of a token request has the login in its body. */
  private postToRealm(request: CacheRequest, reply: Reply): void {
    buffer(request.upload!.stream).then(
      (form) => {
        const upload = { stream: Readable.from([form], { objectMode: false }) };
        if (reply.isOpen) this.toRealm({ ...request, upload }, reply, form.toString());
      },
      (error: Error) => reply.problem(error),
    );
  }

  /** Only where something is stored: a client that tries https before http must not settle on the wrong one. */
  private async challenge({ target, key, head }: CacheRequest): Promise<LocalAnswer | undefined> {
    const { listed } = await this.host.cache.store.list({ prefix: key, text: '/manifests/', sort: 'url', limit: 1 });
    if (listed.length === 0) return undefined;
    if (head.fields.has('authorization')) return { status: 200, fields: API_VERSION, json: {} };
    const challenge = ownChallenge(target);
    this.tokens.challenged(target, challenge);
    const errors = [{ code: 'UNAUTHORIZED', message: 'ngcache is offline, and has this only for a login.' }];
    return { status: 401, fields: { ...API_VERSION, 'WWW-Authenticate': challenge }, json: { errors } };
  }
}

function ownChallenge({ origin }: Target): string {
  return `Bearer realm="${origin.url}/v2/token",service="${origin.authority}"`;
}

function hasSmallForm({ upload, head: { fields } }: CacheRequest): boolean {
  const isForm = /^application\/x-www-form-urlencoded\b/i.test(fields.get('content-type') ?? '');
  return upload !== undefined && isForm && Number(fields.get('content-length')) <= LARGEST_FORM;
}
