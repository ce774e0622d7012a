import type { NotStoredReason, Reason } from './decision';

export interface Meaning {
  readonly text: string;
  /** Where it is laid down. */
  readonly rfc?: string;
  /** The response fields that decide it. */
  readonly fields?: readonly string[];
}

const CONTROL = ['cache-control'];

/** Why a request was answered from the cache, sent on, or answered by the proxy. */
export const REASONS: Record<Reason, Meaning> = {
  fresh: { text: 'The stored response is fresh.', rfc: 'RFC 9111 §4.2' },
  'max-stale': {
    text: "The stored response is stale, and the request's max-stale accepts that.",
    rfc: 'RFC 9111 §5.2.1.2',
  },
  'stale-while-revalidate': {
    text: 'The stored response is stale, but may be served while it is validated.',
    rfc: 'RFC 5861 §3',
  },
  'stale-if-error': {
    text: 'The origin failed, and stale-if-error lets the stored response stand in.',
    rfc: 'RFC 5861 §4',
  },
  'origin-unreachable': {
    text: 'The origin could not be reached, so the stored response stood in.',
    rfc: 'RFC 9111 §4.2.4',
  },
  locked: { text: 'A lock file names this version, so it is served however old it is.' },
  offline: { text: 'ngcache is offline, so what is stored is served however old it is.' },
  'uri-miss': { text: 'Nothing is stored for this URL.' },
  'vary-miss': { text: 'Responses are stored for this URL, but for other request fields.', rfc: 'RFC 9111 §4.1' },
  partial: { text: 'Only a part of the body is stored.', rfc: 'RFC 9111 §3.3' },
  stale: { text: 'The stored response is stale, so the origin is asked whether it still holds.', rfc: 'RFC 9111 §4.3' },
  'no-cache': {
    text: 'The response says no-cache, so it is validated before each use.',
    rfc: 'RFC 9111 §5.2.2.4',
    fields: CONTROL,
  },
  rule: { text: 'A rule has this URL validated before each use.' },
  request: {
    text: "The request's own Cache-Control asks for a newer answer than the stored one.",
    rfc: 'RFC 9111 §5.2.1',
  },
  reload: { text: 'The request asks to leave the cache aside.', rfc: 'RFC 9111 §5.2.1.5' },
  precondition: {
    text: "The request's precondition fails for the stored version, so the origin decides.",
    rfc: 'RFC 9110 §13.2.2',
  },
  credentials: { text: 'The stored response was fetched with other credentials, and the origin gave it no lifetime.' },
  guarded: {
    text: 'A rule keeps this response and credentials are involved, so the origin has to confirm it for each client.',
  },
  damaged: { text: 'The stored body could not be read or failed its checksum.' },
  method: { text: 'Only GET and HEAD requests without content are answered from the cache.', rfc: 'RFC 9111 §4' },
  bypass: { text: 'A rule keeps this URL out of the cache.' },
  refs: { text: 'The refs of a git repository are always taken from the origin, and are recorded for offline use.' },
  authorised: { text: "The stored copy is served after a check of the client's own credentials at the origin." },
  assembled: { text: 'The pack is made from stored packs, and only the difference is fetched from the origin.' },
  'no-pack': {
    text: "The origin's answer is not a pack to keep. It is a step of git's negotiation, an error, or a cut history.",
  },
  'not-authorised': {
    text: "The origin's consent to this client is missing, so the request is passed on for the origin to answer.",
  },
  'not-understood': {
    text: 'The git request or its answer is not of a kind that is cached, so it is passed on.',
  },
  'no-git': {
    text: 'git is not installed where the proxy runs, or not on its PATH, so the request is passed on.',
  },
  'only-if-cached': {
    text: 'The request says only-if-cached, and no usable response is stored.',
    rfc: 'RFC 9111 §5.2.1.7',
  },
  frozen: { text: 'The run is frozen, and its lock file has another answer or none.' },
  'offline-miss': { text: 'ngcache is offline, and has no response that this request may get.' },
  refused: { text: 'The proxy refuses the request.' },
  failed: { text: 'No answer could be had from the origin.' },
  generated: { text: 'The proxy or one of its filters answers this itself.' },
  tunnel: { text: 'This host is not in https.intercept, so its HTTPS passes through unseen and uncached.' },
  upgrade: { text: 'The connection switched to another protocol, such as WebSocket.', rfc: 'RFC 9110 §7.8' },
  intercepted: { text: 'The tunnel was opened to cache what is inside.' },
};

/** Why a response was not stored. */
export const NOT_STORED: Record<NotStoredReason, Meaning> = {
  method: { text: 'Only answers to GET are stored.', rfc: 'RFC 9111 §3' },
  bypass: REASONS.bypass,
  'request-no-store': { text: 'The request said no-store.', rfc: 'RFC 9111 §5.2.1.5' },
  status: { text: 'A response with this status is not stored, or only if it states a lifetime.', rfc: 'RFC 9111 §3' },
  'no-store': { text: 'The origin forbids storing it.', rfc: 'RFC 9111 §5.2.2.5', fields: CONTROL },
  private: { text: 'The origin says that it is for one user alone.', rfc: 'RFC 9111 §5.2.2.7', fields: CONTROL },
  'vary-star': { text: 'The origin says that no later request can match it.', rfc: 'RFC 9111 §4.1', fields: ['vary'] },
  authorization: {
    text: 'The request had Authorization, and the response does not say public, s-maxage or must-revalidate.',
    rfc: 'RFC 9111 §3.5',
    fields: CONTROL,
  },
  redirect: { text: 'A redirect is never stored under a rule that follows redirects.' },
  'unusable-range': {
    text: 'It is not a single range of one known version.',
    rfc: 'RFC 9111 §3.3',
    fields: ['content-range'],
  },
  framing: { text: 'It was in doubt where the body ends.', rfc: 'RFC 9112 §6.3' },
  'event-stream': { text: 'It is a stream of events.', fields: ['content-type'] },
  'no-lifetime': {
    text: 'It has no lifetime and no validator (ETag or Last-Modified), so it could never be used again.',
    rfc: 'RFC 9111 §4.2.1',
    fields: [...CONTROL, 'expires'],
  },
  'too-large': { text: 'It is larger than cache.maxObjectSize.', fields: ['content-length'] },
  unverifiable: { text: 'It could not be shown to have the digest in its URL.' },
  purged: { text: 'The URL was purged or changed while the response was on its way.' },
  superseded: { text: 'A newer response was stored while this one was on its way.', rfc: 'RFC 9111 §4' },
  'no-room': { text: 'Other downloads, bodies being read and pinned entries left no room for it in cache.maxSize.' },
  'read-only': { text: 'The cache directory is read-only.' },
  'store-failing': { text: 'The store was failing or could not keep up; the log says why.' },
};
