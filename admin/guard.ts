import type { IncomingMessage } from 'node:http';
import { CACHE_NAME } from '../policy/decision';
import { isLoopbackHost } from '../http/addresses';
import { isSameSecret } from '../proxy/access/htpasswd';
import { HttpError } from './http';

/** Throws unless the request comes from an operator rather than from a web page or through a proxy. */
export function guard(
  request: IncomingMessage,
  token: string | null,
  isOnLoopback: boolean,
  needsToken: boolean,
): void {
  const { host = '', origin, via, authorization = '' } = request.headers;
  if (via?.includes(CACHE_NAME)) throw new HttpError(403, 'The admin port cannot be reached through a proxy.');
  // A page whose own name was pointed at this machine (DNS rebinding) sends that name. Off loopback the listener
  // goes by names that it cannot know, and the token keeps such a page out.
  const name = URL.canParse(`http://${host}`) ? new URL(`http://${host}`).hostname : '';
  if (isOnLoopback && !isLoopbackHost(name)) throw new HttpError(403, 'The admin port does not answer to this Host.');
  if (origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`) {
    throw new HttpError(403, 'The admin port does not answer requests from another Origin.');
  }
  if (!needsToken) return;
  // An image or a form on another site need not send Origin. Following a link to the dashboard is harmless.
  const site = request.headers['sec-fetch-site'];
  if ((site === 'cross-site' || site === 'same-site') && request.url !== '/') {
    throw new HttpError(403, 'The admin API does not answer other sites.');
  }
  if (token === null || isSameSecret(tokenIn(authorization), token)) return;
  throw new HttpError(
    401,
    'This needs admin.token: as "Authorization: Bearer TOKEN", or in a browser as the password.',
    {
      'WWW-Authenticate': [
        'Bearer realm="ngcache"',
        'Basic realm="ngcache: any name, and admin.token as the password"',
      ],
    },
  );
}

function tokenIn(authorization: string): string {
  const [, scheme, value = ''] = /^(bearer|basic) +(.*)$/i.exec(authorization) ?? [];
  return scheme?.toLowerCase() === 'basic'
    ? Buffer.from(value, 'base64')
        .toString()
        .replace(/^[^:]*:/, '')
    : value;
}
