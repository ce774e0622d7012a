import { hostname } from 'node:os';
import type { Settings } from '../config/schema';
import type { ListenAddress } from '../config/values';
import { isLoopbackHost } from '../http/addresses';
import { Fields } from '../http/fields';
import { Problem } from '../http/problem';
import { hostAndPort, parseOrigin, type Target, typedTarget } from '../http/target';
import { RequestHead } from '../policy/caching/request';
import { type MirrorSetup, mirrorSetup } from '../protocols/mirrors/clients';
import type { Engine } from '../proxy/engine';
import { claim } from '../proxy/mirrors/claims';
import type { Mirrored } from '../proxy/mirrors/contract';
import { HttpError } from './http';
import type { MirrorsQuery } from './shapes';

/** The mirrors and their clients' configurations, for a proxy that listens at `listen`. */
export function describeMirrors(
  { mirrors, tls }: Settings,
  listen: ListenAddress,
  { name, url, host }: MirrorsQuery,
): MirrorSetup {
  if (name !== undefined && !Object.hasOwn(mirrors, name)) throw new HttpError(404, `There is no mirror "${name}".`);
  const isEverywhere = listen.host === '0.0.0.0' || listen.host === '::';
  const authority = hostAndPort(isEverywhere ? (host ?? hostname()) : listen.host, listen.port);
  const base = url?.replace(/\/$/, '') ?? `${tls.cert === null ? 'http' : 'https'}://${authority}`;
  return mirrorSetup(name === undefined ? mirrors : { [name]: mirrors[name]! }, checked(base));
}

/**
 * What a mirror would ask its origin for, if `url` is one of a mirror: its path alone, or a URL with the proxy's port.
 * `own` is that URL.
 */
export function mirroredAt(
  engine: Engine,
  url: string,
  fields: Fields = Fields.none,
): (Mirrored & { own: Target }) | undefined {
  const { config, mirrorKinds, dialer, clock } = engine;
  if (config.mirrors.size === 0) return undefined;
  const { port } = dialer.ownListeners.get('proxy') ?? config.settings.listen;
  const isPath = url.startsWith('/');
  const own = typedTarget(isPath ? `http://localhost${port ? `:${port}` : ''}${url}` : url);
  // Any web site has one of these two ports.
  const isOwn = own.origin.port === port && ((port !== 80 && port !== 443) || isLoopbackHost(own.origin.host));
  if (!isPath && !isOwn) return undefined;
  const client = config.access.client('127.0.0.1');
  const head = new RequestHead(fields.with('Host', own.origin.authority), clock());
  try {
    const claimed = claim(mirrorKinds, config, { method: 'GET', target: own.path, head, peer: client }, client);
    if ('status' in claimed) throw new HttpError(400, 'The mirror answers this by itself, and stores nothing for it.');
    return { ...claimed, own };
  } catch (error) {
    if (!isPath && error instanceof Problem && error.status === 404) return undefined;
    throw error;
  }
}

/** It goes into shell commands and configuration files. */
function checked(base: string): URL {
  try {
    return new URL(parseOrigin(base).url);
  } catch {
    throw new HttpError(
      400,
      'The URL of the proxy needs a scheme and a host and no path, like https://cache.example:3128.',
    );
  }
}
