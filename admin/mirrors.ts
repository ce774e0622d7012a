import { hostname } from 'node:os';
import type { Settings } from '../config/schema';
import type { ListenAddress } from '../config/values';
import { hostAndPort, parseOrigin } from '../http/target';
import { type MirrorSetup, mirrorSetup } from '../protocols/mirrors/clients';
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
