import { parseHostPattern } from '../../config/host-list';
import { isLoopbackHost } from '../../http/addresses';
import type { Inherited } from '../../proxy/upstream/dialer/route';
import type { OwnProxy } from './tool';
import type { User } from './user';

const LOOPBACK = ['.localhost', '127.0.0.0/8', '::1'];

/** A SOCKS4 proxy, for one, cannot. */
export function canBeParent(url: string): boolean {
  return url === '' || (/^(?:https?|socks5h?):\/\/[^/]/i.test(withScheme(url)) && URL.canParse(withScheme(url)));
}

/** The first proxy that covers a request is its parent. Those for one host come before those for all. */
export function parentsOf(proxies: readonly OwnProxy[]): Inherited['parents'] {
  const ordered = [...proxies.filter(({ host }) => host && isPattern(host)), ...proxies.filter(({ host }) => !host)];
  return ordered.flatMap(({ url, scheme, host = '*' }) => {
    if (url === '') return { scheme, host };
    // A proxy on another machine would take localhost for itself.
    const direct = host !== '*' || isLoopbackHost(new URL(withScheme(url)).hostname) ? [] : LOOPBACK;
    return [...direct.map((host) => ({ scheme, host })), { scheme, host, url: withScheme(url) }];
  });
}

/** In NO_PROXY a name covers its subdomains. Entries that mean nothing to us are the tools' own business. */
export function noProxyOf({ environment }: User): string[] {
  return (environment.no_proxy ?? environment.NO_PROXY ?? '')
    .split(/[\s,]+/)
    .filter(isPattern)
    .map((entry) => (parseHostPattern(entry).kind === 'exact' ? `.${entry}` : entry));
}

function withScheme(url: string): string {
  return url.includes('://') ? url : `http://${url}`;
}

function isPattern(text: string): boolean {
  try {
    return Boolean(parseHostPattern(text));
  } catch {
    return false;
  }
}
