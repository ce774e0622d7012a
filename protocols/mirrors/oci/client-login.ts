import type { Mirror, MirrorRequest, OwnAnswer } from '../../../proxy/mirrors/contract';
import { registryAnswer, registryError } from './answers';

// Docker and podman send a login only if the ping asks for one, and the ping names no registry. So it always asks for
// a token, which clients without a login can get too. The token is the login itself, so any worker can read it.

export const TOKEN_PATH = '/v2/token';
const TOKEN = /^Bearer +ngcache\.(\S*)$/i;
const BASIC = /^Basic +([A-Za-z\d+/]+=*)$/i;

export function answerPing(request: MirrorRequest): OwnAnswer {
  if (request.client.user !== undefined || isChallenged(request)) return registryAnswer(200, {});
  return challenge(request, 'Get a token, with a login or without.');
}

export function issueToken({ method, fields }: MirrorRequest): OwnAnswer {
  // containerd tries a form first, and after a 404 a GET.
  if (method !== 'GET') return registryError(404, 'UNSUPPORTED', 'Ask for a token with GET.');
  const token = `ngcache.${BASIC.exec(fields.get('authorization') ?? '')?.[1] ?? ''}`;
  return registryAnswer(200, { token, access_token: token, expires_in: 3600 });
}

/** Whether the client has shown what it has. containerd sends no ping, and no login before a 401. */
export function isChallenged({ fields }: MirrorRequest): boolean {
  return fields.has('authorization');
}

export function challenge(request: MirrorRequest, message: string): OwnAnswer {
  // A user of the proxy could not get a token: the request for it would lack the login for the proxy.
  if (request.client.user !== undefined) {
    const explained = `${message} A login for the mirror is not passed on.`;
    return registryError(401, 'UNAUTHORIZED', explained, { 'WWW-Authenticate': 'Basic realm="registry"' });
  }
  // The error keeps a client that has a token from asking for one after another.
  const error = isChallenged(request) ? ',error="insufficient_scope"' : '';
  const value = `Bearer realm="${request.ownUrl}${TOKEN_PATH}",service="ngcache"${error}`;
  return registryError(401, 'UNAUTHORIZED', message, { 'WWW-Authenticate': value });
}

/** The client's own credentials for this mirror's origin. A user written as `MIRROR/user` is for that mirror alone. */
export function loginOf({ fields }: MirrorRequest, mirror: Mirror, mirrors: readonly Mirror[]): string | undefined {
  const authorization = fields.get('authorization');
  if (authorization === undefined || !mirror.forwardLogin) return undefined;
  const encoded = (TOKEN.exec(authorization) ?? BASIC.exec(authorization))?.[1];
  if (encoded === undefined) return authorization;
  let login = Buffer.from(encoded, 'base64').toString('latin1');
  const meant = mirrors.find(({ name }) => login.startsWith(`${name}/`));
  if (meant && meant !== mirror) return undefined;
  if (meant) login = login.slice(meant.name.length + 1);
  return login === '' || login === ':' ? undefined : `Basic ${Buffer.from(login, 'latin1').toString('base64')}`;
}
