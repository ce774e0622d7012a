import { createHash } from 'node:crypto';
import type { Fields } from '../../http/fields';

/** Request fields that are known to say who is asking. Such a list can hide values, but never show that none is there. */
const CREDENTIAL_FIELD =
  /^cookie$|token|secret|passw|credential|signature|jwt|(?:^|-|api)key$|(?:^|-)otp$|^(?:x-)?(?:auth|session)|-auth(?:orization)?$|^x-jfrog-art-api$|^cf-access-/;

/** Request fields that are known to say nothing of who is asking. Any other may be a credential. */
const HARMLESS_FIELD = new RegExp(
  `^(?:${[
    // HTTP itself
    'accept(?:-charset|-encoding|-language)?|user-agent|range|if-(?:match|none-match|modified-since|unmodified-since|range)',
    'cache-control|pragma|expires|via|date|max-forwards|expect|priority|content-(?:length|type)|want-(?:content-|repr-)?digest',
    // Browsers
    'referer|origin|dnt|sec-gpc|sec-fetch-[a-z-]+|sec-ch-[a-z-]+|(?:sec-)?purpose|upgrade-insecure-requests|save-data',
    'alt-used|x-moz|x-requested-with|service-worker|available-dictionary|device-memory|dpr|(?:viewport-)?width|downlink|ect|rtt',
    // Package managers, git and container tools
    'npm-(?:command|session|scope|in-ci|auth-type)|pacote-(?:version|req-type|pkg-id|integrity)|x-fetch-attempts',
    'cache-store|cargo-protocol|git-protocol|docker-distribution-api-version',
    // Tracing
    'traceparent|tracestate|x-(?:request|correlation|amzn-trace)-id',
  ].join('|')})$`,
);

/** Query parameters that only count visits. Any other that a rule leaves out of the cache key may be a credential. */
const HARMLESS_PARAMETER = /^(?:utm_\w+|gclid|dclid|fbclid|msclkid|mc_[ce]id|_g[al]|_)$/;

/** A field with which a client numbers its requests or tries, such as `X-Retry-Count: 2`. */
const COUNTER = /(?:^|-)(?:req|request|retry|retries|attempts?|seq)(?:-(?:num|number|count))?:\d{1,3}$/;

export function isCredential(name: string): boolean {
  return CREDENTIAL_FIELD.test(name);
}

export function isHarmlessField(name: string): boolean {
  return HARMLESS_FIELD.test(name);
}

export function isHarmlessParameter(name: string): boolean {
  return HARMLESS_PARAMETER.test(name);
}

/** Fields whose values are kept out of views, logs and exports. */
export function isSecret(name: string): boolean {
  return isCredential(name) || isSetCookie(name);
}

export function isSetCookie(name: string): boolean {
  return name === 'set-cookie' || name === 'set-cookie2';
}

/** Who is asking, as far as a request's fields tell. */
export interface Identity {
  /** A fingerprint of every field that is not known to be harmless. Undefined for an anonymous request. */
  readonly credentials: string | undefined;
  /** True if there are such fields, and none of them is a known credential. */
  readonly isUnrecognised: boolean;
}

const ANONYMOUS: Identity = { credentials: undefined, isUnrecognised: false };

export function identityOf(fields: Fields): Identity {
  const names = fields.names.filter(
    (name) => !HARMLESS_FIELD.test(name) && (isCredential(name) || !COUNTER.test(`${name}:${fields.get(name)}`)),
  );
  if (names.length === 0) return ANONYMOUS;
  return { credentials: fingerprintOf(fields, names.sort()), isUnrecognised: !names.some(isCredential) };
}

/** Part of the store format: the fingerprint in a record that is not `classified`, which covers only these names. */
export function listedCredentials(fields: Fields, urlCredentials: string = ''): string | undefined {
  const isListed = /^(?:authorization|cookie)$|-token$|api-?key$|^x-jfrog-art-api$|^x-auth/;
  const names = fields.names.filter((name) => isListed.test(name)).sort();
  const parameters = urlCredentials
    .split('&')
    .filter((pair) => /token|sig|auth|credential|secret|passw|jwt|session|key$/i.test(pair.split('=', 1)[0]!));
  const ofUrl = parameters.length === 0 ? '' : fingerprint(parameters.join('&'));
  return ofUrl + (names.length === 0 ? '' : fingerprintOf(fields, names)) || undefined;
}

export function fingerprint(secret: string): string {
  return createHash('sha256').update(secret).digest('base64url');
}

function fingerprintOf(fields: Fields, names: readonly string[]): string {
  return fingerprint(names.map((name) => `${name}:${fields.get(name)}`).join('\n'));
}
