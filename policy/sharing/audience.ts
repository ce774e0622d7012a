import { listedCredentials } from './credentials';
import type { Fields } from '../../http/fields';
import { type PolicyRequest, requestCredentials } from '../caching/request';
import type { ResponseHead } from '../caching/response';
import type { Ruling } from '../rules/ruling';
import type { Audience, StoredResponse, Terms } from '../caching/stored';

// Who may have a stored response is decided here and nowhere else. docs/security.md states the rule.

const MOST_ACCEPTED = 16;

/** Response fields that describe the content or how to handle it, and so hold for whoever gets the same bytes. */
const DESCRIBES_CONTENT =
  /^(?:content-(?!location|disposition)|access-control-|cross-origin-|x-(?:linked|checksum|pypi)-)|^(?:etag|last-modified|date|cache-control|expires|vary|accept-ranges|(?:repr-)?digest|x-content-type-options|x-frame-options|(?:referrer|permissions)-policy|docker-(?:content-digest|distribution-api-version)|x-repo-commit|x-goog-hash)$/;

/** The audience of the answer to this request. One that is kept only for offline use was never meant to be shared. */
export function audienceOf(request: PolicyRequest, response: ResponseHead, isOfflineOnly: boolean): Audience {
  const credentials = requestCredentials(request);
  if (credentials === undefined) return { classified: true };
  const guarded = isOfflineOnly || isRuled(response, request.ruling) || request.key !== request.target.url;
  const unrecognised = request.urlCredentials === undefined && request.head.identity.isUnrecognised;
  return { classified: true, credentials, unrecognised: unrecognised || undefined, guarded: guarded || undefined };
}

/** The audience once the origin has shown that this request gets the same bytes. */
export function widened(audience: Audience, request: PolicyRequest): Audience {
  const credentials = requestCredentials(request);
  if (credentials === undefined) return { classified: true };
  if (isAnonymous(audience) || isOwner(request, audience)) return audience;
  const others = audience.accepted?.filter((other) => other !== credentials) ?? [];
  return { ...audience, accepted: [credentials, ...others].slice(0, MOST_ACCEPTED) };
}

/** What changes in an audience that loses this request's credentials. If it has none, the response is no longer everyone's. */
export function withdrawn(audience: Audience, request: PolicyRequest): Audience {
  const accepted = audience.accepted?.filter((other) => other !== requestCredentials(request));
  return isOwner(request, audience) ? { accepted, credentials: 'unknown', guarded: true } : { accepted };
}

export function isAnonymous({ classified, credentials }: Audience): boolean {
  return classified === true && credentials === undefined;
}

/** Whether the response was fetched with this request's credentials, or like it with none. */
export function isOwner(request: PolicyRequest, { classified, credentials }: Audience): boolean {
  return classified === true && credentials === requestCredentials(request);
}

/** Whether the origin has given these bytes to this request's credentials, or shown that it would. */
export function hasHad(request: PolicyRequest, audience: Audience): boolean {
  return isOwner(request, audience) || audience.accepted?.includes(requestCredentials(request) ?? '') === true;
}

/** Whether a rule, and not the origin alone, has a say in keeping the response. */
function isRuled(response: ResponseHead, ruling: Ruling): boolean {
  return (
    ruling.guardsLogins ||
    response.provenance.redirect !== undefined ||
    ruling.treatmentOf(response).lifetime !== undefined
  );
}

export function isGuarded(response: ResponseHead, audience: Audience, ruling: Ruling): boolean {
  if (audience.guarded) return true;
  return !isAnonymous(audience) && (isRuled(response, ruling) || (!audience.classified && ruling.sharesKey));
}

/** Whether the origin has to show first that this request would get the same bytes, however fresh they are. */
export function needsEvidence(request: PolicyRequest, stored: StoredResponse, terms: Terms): boolean {
  if (request.isAuthorised) return false;
  if (terms.guarded) return true;
  const isRedirected = stored.head.provenance.redirect !== undefined;
  const isDoubtful = terms.isExtended || isRedirected || (request.urlCredentials ?? request.sha256) !== undefined;
  if (!isDoubtful || requestCredentials(request) === undefined) return false;
  // What an anonymous client got is no secret, but it may be a login page where this client would get the file.
  return request.sha256 === undefined ? isRedirected || !terms.rule?.immutable : !stored.isComplete;
}

/** For reuse that the origin has not granted: stale, by a guessed lifetime, or after validation by date. */
export function mayHave(request: PolicyRequest, { audience, head }: StoredResponse): boolean {
  return (isAnonymous(audience) && head.status < 400) || hasHad(request, audience);
}

/** A response that never was fresh for everyone does not become everyone's by going stale. */
export function mayHaveStale(request: PolicyRequest, stored: StoredResponse, terms: Terms): boolean {
  return isSharedByOrigin(terms) || (mayHave(request, stored) && !stored.head.fields.has('set-cookie'));
}

/** Offline, no evidence can be had. A record that is not classified keeps the audience that it was stored with. */
export function mayHaveOffline(request: PolicyRequest, stored: StoredResponse): boolean {
  const { classified, credentials } = stored.audience;
  if (request.isAuthorised || hasHad(request, stored.audience)) return true;
  if (classified)
    return stored.head.status !== 401 && stored.head.status !== 403 && isEveryones(stored, request.ruling);
  return credentials === undefined || credentials === listedCredentials(request.head.fields, request.urlCredentials);
}

/** Whether the response may go where nobody can tell whose it is, such as into an archive. */
export function isEveryones(stored: StoredResponse, ruling: Ruling): boolean {
  const { audience } = stored;
  const hasCredentials = audience.credentials !== undefined && !audience.unrecognised;
  return isAnonymous(audience) || (!hasCredentials && isSharedByOrigin(stored.termsUnder(ruling)));
}

/** Whether a range that is fetched with this request may join the stored bytes. Two users' files can have one date. */
export function mayAddTo(request: PolicyRequest, stored: StoredResponse): boolean {
  const terms = stored.termsUnder(request.ruling);
  return stored.head.fields.has('etag') || hasHad(request, stored.audience) || (!terms.rule && isSharedByOrigin(terms));
}

/** What the origin tells one user does not renew everyone's copy under a rule: it may no longer be public. */
export function mayUpdate(request: PolicyRequest, { head, audience }: StoredResponse): boolean {
  if (!isAnonymous(audience) || isOwner(request, audience)) return true;
  return request.urlCredentials === undefined && !isRuled(head, request.ruling);
}

/** Whether what the origin says to this request also holds for those whom the stored response is for. */
export function speaksFor(request: PolicyRequest, stored: StoredResponse): boolean {
  if (stored.termsUnder(request.ruling).guarded) return hasHad(request, stored.audience);
  return mayUpdate(request, stored) && mayHave(request, stored);
}

/** Whether an answer that may not be kept outdates the stored one. One user's does not outdate everyone's. */
export function isReplacedFor(request: PolicyRequest, stored: StoredResponse): boolean {
  return speaksFor(request, stored) && (isOwner(request, stored.audience) || !isAnonymous(stored.audience));
}

/** A record that is not classified goes offline to anyone, until the origin has refused it to an anonymous client. */
export function afterRefusal(request: PolicyRequest, stored: StoredResponse): Audience | undefined {
  const { classified, credentials } = stored.audience;
  if (classified || credentials !== undefined || requestCredentials(request) !== undefined) return undefined;
  return stored.termsUnder(request.ruling).guarded ? { credentials: 'unknown' } : undefined;
}

/** Whether all the stored fields are this request's to see. Another user's answer can have fields of their own. */
export function maySeeFields(request: PolicyRequest, stored: StoredResponse): boolean {
  return !stored.termsUnder(request.ruling).guarded || isOwner(request, stored.audience);
}

export function contentFields(fields: Fields): Fields {
  return fields.filter((name) => DESCRIBES_CONTENT.test(name));
}

/** Guarded responses are kept per user, so that one user's login page does not take the place of another's file. */
export function isSameAudience(a: Audience, b: Audience): boolean {
  return (a.guarded ? a.credentials : undefined) === (b.guarded ? b.credentials : undefined);
}

function isSharedByOrigin({ guarded, lifetime }: Terms): boolean {
  return !guarded && lifetime.seconds > 0 && lifetime.source !== 'heuristic';
}
