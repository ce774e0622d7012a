import { strongMatch } from '../../http/entity-tag';
import type { Fields } from '../../http/fields';
import type { PolicyRequest } from '../caching/request';
import type { ResponseHead } from '../caching/response';
import type { StoredResponse } from '../caching/stored';
import { contradicts, isSameResource, validatingFields } from '../caching/validation';
import { hasHad, mayHave, needsEvidence } from './audience';

/**
 * Does the origin's answer to this client, at the end of its own redirects, show that it would get the stored bytes?
 * A status alone does not: /whoami answers 200 to everyone, and so does a login page.
 */
export function isEvidence(request: PolicyRequest, stored: StoredResponse, answer: ResponseHead): boolean {
  const { head } = stored;
  if (answer.status !== 200 || head.status !== 200) return false;
  if (answer.fields.has('content-type') && answer.mediaType !== head.mediaType) return false;
  if (request.sha256 !== undefined && leadsToDigest(answer, head, request.sha256)) return true;
  return confirms(request, stored, answer) && (hasHad(request, stored.audience) || answer.fields.has('etag'));
}

/** Whether an answer that stands for the stored version, such as a 304, holds for this client. */
export function confirms(request: PolicyRequest, stored: StoredResponse, answer: ResponseHead): boolean {
  const { head } = stored;
  if (contradicts(answer, head)) return false;
  if (hasHad(request, stored.audience) || !needsEvidence(request, stored, stored.termsUnder(request.ruling)))
    return true;
  const tag = answer.control.entityTag;
  if (answer.fields.has('etag') && !(tag && strongMatch(tag, head.control.entityTag))) return false;
  return answer.provenance.source?.token === head.provenance.source?.token;
}

/** The conditional request whose 304 shows that this client would get the stored bytes, if there is one. */
export function conditionalFor(request: PolicyRequest, stored: StoredResponse, fields: Fields): Fields | undefined {
  const { head } = stored;
  // RFC 9110 §13.2.1: conditions apply to what the origin would send now, which for an error may be an old file.
  if (head.status >= 300) return undefined;
  if (needsEvidence(request, stored, stored.termsUnder(request.ruling)) && !hasHad(request, stored.audience)) {
    // Neither an equal date nor a weak tag shows that two users get the same bytes.
    return head.control.entityTag?.weak === false ? validatingFields(fields, head, true) : undefined;
  }
  // One test server follows another on the same port, and its files can be older.
  const { rule } = stored.termsUnder(request.ruling);
  const mayBeAnother = request.ruling.isLocal && !rule;
  // An index can list more to a user than to anonymous clients, under the same date.
  const mayDiffer = rule?.validate === true && !hasHad(request, stored.audience);
  return validatingFields(
    fields,
    head,
    mayBeAnother || mayDiffer || (!head.control.okPublic && !mayHave(request, stored)),
  );
}

/** The URL names the bytes, so it is enough that the client gets to them, on whichever storage host. */
function leadsToDigest(answer: ResponseHead, stored: ResponseHead, sha256: string): boolean {
  const end = answer.provenance.source?.url;
  const statesDigest = end === undefined && answer.fields.get('docker-content-digest') === `sha256:${sha256}`;
  if (answer.contentLength === undefined) return statesDigest;
  if (answer.contentLength !== stored.contentLength) return false;
  if (end === undefined) return statesDigest || isSameResource(answer, stored);
  return end.includes(sha256) || end === (stored.provenance.source?.url ?? stored.provenance.redirect);
}
