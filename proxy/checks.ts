import { isLoopbackClient } from '../http/addresses';
import { Problem } from '../http/problem';
import { parseOrigin, parseTarget, type Target, targetAt } from '../http/target';
import type { IncomingRequest, Peer } from './contract';
import type { Settings } from '../config/schema';

/** Throws for a request that is malformed, over a limit, or has been here before. */
export function checkRequest({ target, head }: IncomingRequest, limits: Settings['limits'], viaMark: string): void {
  const { received, ranges } = head;
  if (target.length > limits.urlLength) throw malformed('The URL is longer than limits.urlLength.', 414);
  if (ranges && ranges.length > limits.ranges) throw malformed('The request has more ranges than limits.ranges.', 416);
  // RFC 9112 §3.2
  if (received.names.indexOf('host') !== received.names.lastIndexOf('host'))
    throw malformed('The request has two Host fields.');
  if (received.get('via')?.includes(viaMark)) {
    throw new Problem('proxy_loop_detected', 'The request has passed through this proxy before.');
  }
}

/** Comes before any challenge, so that a client which waits for one never sends its password in the clear. */
export function checkTransport({ address, isSecure, tunnel, client }: Peer, tls: Settings['tls']): void {
  if (!tls.required || isSecure || tunnel || client || isLoopbackClient(address)) return;
  throw new Problem('http_request_denied', 'tls.required is set: reach this port with https://, not http://.');
}

/** RFC 9112 §3.2. Inside a tunnel the CONNECT decides the origin, whatever the request says. */
export function targetOf({ method, target, peer }: IncomingRequest): Target {
  if (method === 'CONNECT') {
    if (peer.tunnel) throw malformed('A tunnel cannot be opened inside a tunnel.');
    if (!/^[^/?#]+:\d+$/.test(target)) throw malformed(`CONNECT needs a host and a port, not "${target}".`);
    return targetAt(parseOrigin(`https://${target}`), '/');
  }
  if (peer.tunnel) {
    const { origin } = peer.tunnel;
    if (target === '*') return { origin, path: '*', url: origin.url };
    return targetAt(origin, target.startsWith('/') ? target.split('#', 1)[0]! : parseTarget(target).path);
  }
  if (target.startsWith('/')) {
    throw malformed(
      'This is a proxy, not a web site. Set it as the HTTP proxy of a browser or tool, or try: curl -x THIS_ADDRESS URL',
    );
  }
  // Clients that do not tunnel their WebSockets name them by their own scheme.
  const parsed = parseTarget(target.charCodeAt(0) === 0x77 ? target.replace(/^ws(s?):/, 'http$1:') : target);
  const isServerWide = method === 'OPTIONS' && /^\w+:\/\/[^/?]*$/.test(target);
  return isServerWide ? { ...parsed, path: '*' } : parsed;
}

export function malformed(message: string, status: number = 400): Problem {
  return new Problem('http_request_error', message, { status });
}
