import { answersConditions, isHeadOnly, isSetback, offlineMatch } from '../../policy/caching/offline';
import type { Decision, NotStoredReason } from '../../policy/decision';
import { afterRefusal, isOwner, isReplacedFor } from '../../policy/sharing/audience';
import type { CacheRequest, CacheSettings, Reply } from '../contract';
import type { Downloads } from '../downloads/downloads';
import { type Edit, expired } from '../entry';
import type { Indexes } from '../indexes';
import { type CacheLocks, isUnshareable } from '../locks';
import type { Store } from '../store/store';
import { Variant } from '../variant';
import { staleInPlaceOf } from './fail';
import type { At, Next } from './next';

/** RFC 5861 §4 */
const ERRORS = new Set([500, 502, 503, 504]);
/** A response up to this size is stored even if its client wanted none or only a part of it. */
const SMALL = 1024 * 1024;

interface Parts {
  readonly store: Store;
  readonly downloads: Downloads;
  readonly locks: CacheLocks;
  readonly indexes: Indexes;
  settings(): CacheSettings;
}

/** Stores the origin's answer while the client gets it, or passes it on unstored. */
export function receive(parts: Parts, request: CacheRequest, reply: Reply, at: At<'receive'>): Next | undefined {
  const { response, lock } = at.answer;
  const failure = ERRORS.has(response.status) ? { status: response.status, isPurged: lock.isPurged } : undefined;
  const standIn = failure && staleInPlaceOf(failure, request, at.miss, response.receivedAt);
  if (standIn) {
    at.answer.abort();
    parts.locks.release(lock, failure);
    return standIn;
  }
  const refusal = parts.downloads.refusalToStore(request, response) ?? overtaken(request, at);
  return refusal ? passOn(parts, request, reply, at, refusal) : store(parts, request, reply, at);
}

function overtaken(request: CacheRequest, { answer: { response, lock } }: At<'receive'>): NotStoredReason | undefined {
  if (lock.isPurged || !lock.overtakenBy) return lock.isPurged ? 'purged' : undefined;
  const late = Variant.from(request, response, lock.requestedAt, '');
  const isOutdated = lock.overtakenBy.some(
    (other) => late.competesWith(other) && other.outdates(late, response.receivedAt),
  );
  return isOutdated ? 'superseded' : undefined;
}

function passOn(
  { store, downloads, locks, indexes, settings }: Parts,
  request: CacheRequest,
  reply: Reply,
  at: At<'receive'>,
  notStored: NotStoredReason,
): undefined {
  const { answer, miss } = at;
  const { response, lock } = answer;
  const { status } = response;
  const replays = settings().record && !lock.isPurged && downloads.canRecord(request, response, notStored);
  answer.publication?.passed();
  indexes.passed(request, response);
  if (status === 401 || status === 403) {
    if (miss.stale && afterRefusal(request, miss.stale)) downloads.refuse(request, miss.stale);
  } else if (isUnshareable(notStored, status)) {
    locks.rememberUnshareable(request.key, miss.reason === 'uri-miss');
    // The stored response has been replaced by one that may not be kept, and must not come back as a stale one.
    const isReplaced = status === 200 || status === 404 || status === 410;
    if (miss.stale && isReplaced && isReplacedFor(request, miss.stale)) downloads.remove(request.key, miss.stale);
    if (settings().record && !replays && !isSetback(status)) store.edit(request.key, droppingRecordsOf(request));
  }
  const mayStillCome = notStored === 'purged' || notStored === 'superseded' || answersConditions(status);
  locks.release(lock, mayStillCome ? 'look-again' : 'unshareable');
  if (!reply.isOpen) return void answer.abort();
  reply.decide(replays ? { ...decisionOn(at, notStored), replays } : decisionOn(at, notStored));
  if (replays && !isHeadOnly(request, response)) return record(downloads, request, reply, at, notStored);
  if (replays) downloads.recordHead(request, response, lock.requestedAt);
  reply.start(answer);
  reply.head(response);
  answer.pipeTo(reply);
}

/** Drops what was recorded of the origin's earlier answers to this request. */
function droppingRecordsOf(request: CacheRequest): Edit {
  const isOutdated = ({ record, head }: Variant): boolean =>
    record.offlineOnly === true && isOwner(request, record) && offlineMatch(request, record.selector, head) === 'exact';
  return (entry) => ({ ...entry, variants: entry.variants.filter((variant) => !isOutdated(variant)) });
}

/** Passes the answer on as it is, and keeps a copy that is used only offline. */
function record(
  downloads: Downloads,
  request: CacheRequest,
  reply: Reply,
  at: At<'receive'>,
  notStored: NotStoredReason,
): undefined {
  const { answer } = at;
  const { response, lock } = answer;
  const download = downloads.begin(request, response, lock.requestedAt, true);
  const release = download.hold();
  // A client that follows a redirect may hang up without reading its body.
  download.isUnattended = response.status >= 300 && (response.contentLength ?? Infinity) <= SMALL;
  download.onDropped = () => reply.decide(decisionOn(at, notStored));
  const fetch = download.adopt(response, answer);
  download.attach(reply, response, fetch.range, request);
  answer.publication?.recorded?.(download);
  answer.pipeTo(fetch);
  release();
}

function store(
  { downloads, locks, indexes }: Parts,
  request: CacheRequest,
  reply: Reply,
  at: At<'receive'>,
): Next | undefined {
  const { answer, miss } = at;
  const { response, lock } = answer;
  const download = downloads.begin(request, response, lock.requestedAt);
  if (lock.isMarkedStale) download.recorder.variant = expired(download.recorder.variant);
  const { variant } = download.recorder;
  const isAsAsked = request.head.isPlain || response.status !== 200 || miss.isLast === true;
  // Those who attach in a later phase must find it still open.
  const attachLater = lock.hasWaiters || !isAsAsked;
  const release = download.hold();
  // After a changed index the next answer will be fresh, so those who waited can share that one.
  locks.release(lock, lock.isMarkedStale ? 'look-again' : { variant, reason: miss.reason, isValidated: false });
  locks.stored(request.key, variant);
  indexes.arrived(request, download, miss.stale);
  download.isUnattended = miss.isBackground === true || (!isAsAsked && (response.contentLength ?? Infinity) <= SMALL);
  download.onDropped = (notStored) => reply.decide(decisionOn(at, notStored));
  const fetch = download.adopt(response, answer);
  const decision = decisionOn(at);
  reply.decide(decision);
  if (reply.isOpen && isAsAsked) download.attach(reply, response, fetch.range, request);
  if (response.status === 206) {
    answer.publication?.passed();
    answer.publication?.storedInPart?.(download);
  } else {
    answer.publication?.stored(download);
  }
  answer.pipeTo(fetch);
  if (attachLater) setImmediate(release);
  else release();
  return isAsAsked ? undefined : { phase: 'deliver', variant, decision, own: variant.ownFieldsIn(response, request) };
}

function decisionOn({ miss: { reason, varyField }, answer }: At<'receive'>, notStored?: NotStoredReason): Decision {
  return { result: notStored ? 'pass' : 'miss', reason, notStored, originStatus: answer.response.status, varyField };
}
