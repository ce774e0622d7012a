import { BoundedMap } from '../collections/bounded-map';
import { Problem } from './problem';

/** Where requests go, in canonical spelling: lower case, and numeric addresses in their standard form. */
export interface Origin {
  readonly scheme: 'http' | 'https';
  /** Without the brackets of an IPv6 address. */
  readonly host: string;
  readonly port: number;
  /** The value of Host. */
  readonly authority: string;
  /** Scheme and authority. */
  readonly url: string;
}

export interface Target {
  readonly origin: Origin;
  /** Path and query, as the client sent them, but for `escapeTarget`. */
  readonly path: string;
  readonly url: string;
}

const ABSOLUTE = /^(https?:\/\/[^/?#]*)([^#]*)/i;
/** The escapes are those of a name in UTF-8. */
const PLAIN_ORIGIN = /^https?:\/\/(?:(?:[\w.-]|%[89a-f][\da-f])+|\[[\da-f:.]+\])(?::\d*)?$/i;
const LONGEST_ORIGIN = 300;
const origins = new BoundedMap<string, Origin>(2048);

/** RFC 9112 §3.2.2 */
export function parseTarget(text: string): Target {
  const match = ABSOLUTE.exec(text);
  if (!match) throw new Problem('http_request_error', `"${text}" is not an absolute http: or https: URL.`);
  return targetAt(parseOrigin(match[1]!), match[2]!);
}

export function targetAt(origin: Origin, pathAndQuery: string): Target {
  const path = pathAndQuery.startsWith('/') ? pathAndQuery : `/${pathAndQuery}`;
  return { origin, path, url: origin.url + path };
}

/** `scheme://host[:port]`. User information is an error (RFC 9110 §4.2.4). */
export function parseOrigin(text: string): Origin {
  const known = origins.get(text);
  if (known) return known;
  if (text.includes('@'))
    throw new Problem('http_request_error', 'This URL must not contain credentials, or they are not escaped.');
  const url =
    text.length <= LONGEST_ORIGIN && PLAIN_ORIGIN.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !PLAIN_ORIGIN.test(url.origin) || url.port === '0') {
    throw new Problem('http_request_error', `"${text}" has no valid host and port.`);
  }
  const scheme = url.protocol === 'https:' ? 'https' : 'http';
  const origin: Origin = {
    scheme,
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port) || (scheme === 'https' ? 443 : 80),
    authority: url.host,
    url: url.origin,
  };
  // Only the canonical spelling is kept: `text` may be a slice that pins a whole request head.
  if (text === origin.url) origins.set(origin.url, origin);
  return origin;
}

/** Escapes the bytes that no request line may hold, as a browser would have. `text` is Latin-1. */
export function escapeTarget(text: string): string {
  return text.replace(/[^\x21-\x7e]/g, escapeByte);
}

export function escapeByte(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}

/** The target that a Location or Content-Location names, if it is a usable one. */
export function resolveTarget(reference: string, base: Target): Target | undefined {
  try {
    return parseTarget(new URL(reference.replace(/[\x80-\xff]/g, escapeByte), base.url).href);
  } catch {
    return undefined;
  }
}

/** A URL that a person typed: as it is where a client could have sent it so, otherwise escaped as a browser would. */
export function typedTarget(text: string): Target {
  return parseTarget(/^[\x21-\x7e]*$/.test(text) || !URL.canParse(text) ? text : new URL(text).href);
}

export function withoutQuery(url: string): string {
  const query = url.indexOf('?');
  return query < 0 ? url : url.slice(0, query);
}

export function hostAndPort(host: string, port: number): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}
