import type { Logger } from 'pino';
import { type Backlog, NO_FLOW, type Source } from '../../copier/contract';
import { Copier } from '../../copier/copier';
import type { ForwardReason } from '../../policy/decision';
import { redactUrl } from '../../policy/sharing/redaction';
import type { CacheRequest, Clock, Reply } from '../contract';
import type { Promotion } from '../downloads/promotion';
import type { SharedTiers } from '../shared/tiers';
import type { Store } from '../store/store';
import { type At, type Next, type Step } from './next';
import { refusalToForward } from './refuse';
import { present, type Presentation } from './presentation';
import { VersionLost } from '../downloads/resume';
import { BLOCK_SIZE } from '../store/bodies/segment-file';
import type { Download } from '../downloads/download';
import { BodyLost, type Downloads } from '../downloads/downloads';

const NO_SOURCE: Source = { ...NO_FLOW, supply: () => new RangeError('The range lies outside the body.') };

interface Parts {
  readonly store: Store;
  readonly downloads: Downloads;
  readonly promotion: Promotion;
  readonly shared: SharedTiers;
  readonly clock: Clock;
  readonly log: Logger;
}

/** Answers from a stored or arriving response. There is a next phase only if its body turns out to be of no use. */
export function deliver(parts: Parts, request: CacheRequest, reply: Reply, at: At<'deliver'>): Step {
  const { variant, decision, own } = at;
  const age = Math.floor(variant.ageAt(parts.clock()));
  const { bytes } = variant;
  reply.decide(parts.shared.supplied(request, variant) ? { ...decision, fromBucket: true } : decision);
  if (decision.result !== 'miss' || decision.collapsed) parts.store.countHit(request.key, variant);
  const isSameForAll = request.head.isPlain && !own && variant.looksSameTo(request);
  if (bytes && isSameForAll && reply.whole(variant, bytes, age)) return undefined;

  const stored = variant.fieldsFor(request);
  const presentation = present(
    request,
    variant.head,
    (own ? stored.overlaidWith(own) : stored).with('Age', String(age)),
  );
  if (presentation.ranges.length === 0) {
    reply.head(presentation.head);
    return void reply.done();
  }
  return bytes ? sendFromMemory(reply, presentation, bytes) : sendFromDisk(parts, request, reply, at, presentation);
}

function sendFromMemory(reply: Reply, { head, ranges, frame }: Presentation, bytes: Buffer): undefined {
  const backlog: Backlog = {
    nextMissing: (offset) => Math.max(offset, bytes.length),
    read: (offset) => bytes.subarray(offset),
  };
  // In blocks, because TLS and HTTP/2 copy whatever they are given.
  new Copier(NO_SOURCE, backlog).attach(frame?.(reply) ?? reply, head, ranges[0], BLOCK_SIZE);
}

async function sendFromDisk(
  { store, downloads, promotion, log }: Parts,
  request: CacheRequest,
  reply: Reply,
  at: At<'deliver'>,
  presentation: Presentation,
): Promise<Next | undefined> {
  const { variant, tries } = at;
  const { head, ranges, frame } = presentation;
  const isOffline = at.decision.reason === 'offline';
  const fetchWhole = (reason: ForwardReason): Next =>
    refusalToForward(request, isOffline, 'is not stored whole') ?? { phase: 'fetch', miss: { reason, isLast: !tries } };
  const lookAgain = (unusable: ForwardReason): Next =>
    !tries || tries.unusable
      ? fetchWhole(unusable)
      : { phase: isOffline ? 'replay' : 'look-up', tries: { ...tries, unusable } };
  let shared = variant;
  if (!tries && !variant.isComplete && !downloads.find(request.key, variant)) {
    // Its download may have ended while the origin was asked about it.
    const entry = store.peek(request.key) ?? (await store.load(request.key));
    const stored = entry?.variants.find(({ record }) => record.lineage === variant.record.lineage);
    if (!stored) return fetchWhole('partial');
    if (stored.isComplete)
      return { ...at, variant: variant.withBody(stored.record.body, stored.head.contentLength, stored.bytes) };
    // Others find a download's variant, and what the origin has just said may hold for this client alone.
    shared = stored;
  }
  let held;
  try {
    const loading = head.status === 206 ? undefined : promotion.read(request.key, variant);
    if (loading) {
      const bytes = await loading;
      return reply.isOpen ? sendFromMemory(reply, presentation, bytes) : undefined;
    }
    held = await downloads.hold(request.key, shared);
  } catch (error) {
    if (!(error instanceof BodyLost)) {
      // Out of file descriptors, say: the entry itself is fine.
      log.debug({ url: redactUrl(request.key), cause: (error as Error).message }, 'A stored body cannot be opened');
      return fetchWhole('damaged');
    }
    store.discardDamaged(request.key, variant);
    return lookAgain('damaged');
  }
  // What can go wrong is found out before the head is sent, while the client can still get a proper answer.
  const { download, release } = held;
  try {
    if (download.gaps.firstIn(ranges)) {
      const refusal = refusalToForward(request, isOffline, 'is stored only in part');
      // What is on its way from a shared tier is cached.
      if (refusal && (isOffline || !download.isFromSharedTier)) return refusal;
      const obstacle = await beginGap(download, request, reply, at, presentation);
      if (obstacle) return obstacle === 'changed' ? lookAgain('partial') : fetchWhole('partial');
    }
    const { start } = ranges[0]!;
    if (download.body.nextMissing(start) > start && !(await download.body.read(start))) return lookAgain('damaged');
    return reply.isOpen ? void download.attach(frame?.(reply) ?? reply, head, ranges[0]!, request) : undefined;
  } finally {
    release();
  }
}

/** Sees to it that the first missing bytes are coming, or says why they are not. */
async function beginGap(
  download: Download,
  request: CacheRequest,
  reply: Reply,
  { decision }: At<'deliver'>,
  { ranges }: Presentation,
): Promise<'changed' | 'unobtainable' | undefined> {
  if (!ranges.every((range) => download.gaps.canSupply(range, request))) return 'unobtainable';
  const gap = download.gaps.firstIn(ranges)!;
  const running = download.gaps.fetchFor(gap.start);
  if (decision.result !== 'miss' && !(running ? download.isFromSharedTier : download.gaps.fill)) {
    const isJoining = running !== undefined && running.range.end >= ranges.at(-1)!.end;
    reply.decide({ result: 'miss', reason: 'partial', collapsed: isJoining, ttl: decision.ttl });
  }
  const fetch = running ?? download.gaps.fetch(gap, request);
  await fetch.answered;
  if (fetch.failure instanceof VersionLost) return download.recorder.isDropped ? 'changed' : undefined;
  return fetch.failure && 'unobtainable';
}
