import { type Backlog, NO_FLOW, type Source } from '../../copier/contract';
import { Copier } from '../../copier/copier';
import type { Decision, ForwardReason } from '../../policy/decision';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import type { Context, Visit } from '../context';
import { present, type Presentation } from './presentation';
import { VersionLost } from '../downloads/resume';
import { BLOCK_SIZE } from '../store/body-file';
import type { Download } from '../downloads/download';
import { BodyLost } from '../downloads/downloads';
import type { Variant } from '../variant';

const NO_SOURCE: Source = { ...NO_FLOW, supply: () => new RangeError('The range lies outside the body.') };

/** Answers from a stored or arriving response. `own` are fields from the origin that only this client may see. */
export function deliver(context: Context, visit: Visit, variant: Variant, decision: Decision, own?: Fields): void {
  const { request, reply } = visit;
  const age = Math.floor(variant.ageAt(context.clock()));
  const { bytes } = variant;
  reply.decide(decision);
  if (decision.result !== 'miss' || decision.collapsed) context.store.countHit(request.key, variant);
  const isSameForAll = request.head.isPlain && !own && variant.looksSameTo(request);
  if (bytes && isSameForAll && reply.whole(variant, bytes, age)) return;

  const stored = variant.fieldsFor(request);
  const fields = (own ? stored.overlaidWith(own) : stored).with('Age', String(age));
  const presentation = present(request, variant.head, fields);
  if (presentation.ranges.length === 0) {
    reply.head(presentation.head);
    reply.done();
  } else if (bytes) {
    sendFromMemory(visit, presentation, bytes);
  } else {
    sendFromDisk(context, visit, variant, presentation, decision).catch((error: Error) => reply.problem(error));
  }
}

export function refuseToForward(
  { request, reply }: Visit,
  reason: 'only-if-cached' | 'offline-miss',
  why: string,
): void {
  const cause = reason === 'offline-miss' ? 'ngcache is offline' : 'The request says only-if-cached';
  reply.decide({ result: 'error', reason });
  reply.problem(new Problem('destination_unavailable', `${cause}, and ${request.target.url} ${why}.`));
}

function sendFromMemory({ reply }: Visit, { head, ranges, frame }: Presentation, bytes: Buffer): void {
  const backlog: Backlog = {
    nextMissing: (offset) => Math.max(offset, bytes.length),
    read: (offset) => bytes.subarray(offset),
  };
  // In blocks, because TLS and HTTP/2 copy whatever they are given.
  new Copier(NO_SOURCE, backlog).attach(frame?.(reply) ?? reply, head, ranges[0], BLOCK_SIZE);
}

async function sendFromDisk(
  context: Context,
  visit: Visit,
  variant: Variant,
  presentation: Presentation,
  decision: Decision,
): Promise<void> {
  const { request, reply } = visit;
  const { head, ranges, frame } = presentation;
  let held;
  try {
    const loading = head.status === 206 ? undefined : context.promotion.read(request.key, variant);
    if (loading) {
      const bytes = await loading;
      return reply.isOpen ? sendFromMemory(visit, presentation, bytes) : undefined;
    }
    held = await context.downloads.hold(request.key, variant);
  } catch (error) {
    if (!(error instanceof BodyLost)) {
      // Out of file descriptors, say: the entry itself is fine.
      context.log.debug({ url: request.key, cause: (error as Error).message }, 'A stored body cannot be opened');
      return context.fetchAlone(visit, 'damaged');
    }
    context.store.discardDamaged(request.key, variant);
    return startOver(context, visit, 'damaged');
  }
  try {
    const setback = await prepare(context, visit, held.download, presentation, decision);
    if (!reply.isOpen) return;
    if (setback === 'unobtainable') context.fetchAlone(visit, 'partial');
    else if (setback) startOver(context, visit, setback);
    else held.download.attach(frame?.(reply) ?? reply, head, ranges[0]!, request);
  } finally {
    held.release();
  }
}

/** Finds out what can go wrong before the head is sent, while the client can still get a proper answer. */
async function prepare(
  context: Context,
  visit: Visit,
  download: Download,
  { ranges }: Presentation,
  decision: Decision,
): Promise<ForwardReason | 'unobtainable' | undefined> {
  const { request, reply } = visit;
  const gap = download.firstGap(ranges);
  if (gap) {
    const { offline } = context.settings();
    if (offline || request.head.control.onlyIfCached) {
      refuseToForward(visit, offline ? 'offline-miss' : 'only-if-cached', 'is stored only in part');
      return undefined;
    }
    if (!ranges.every((range) => download.canSupply(range, request))) return 'unobtainable';
    const running = download.fetchFor(gap.start);
    if (decision.result !== 'miss' && !(running && download.isFromFleet)) {
      const isJoining = running !== undefined && running.range.end >= ranges.at(-1)!.end;
      reply.decide({ result: 'miss', reason: 'partial', collapsed: isJoining, ttl: decision.ttl });
    }
    const fetch = running ?? download.fetchGap(gap, request);
    await fetch.answered;
    if (fetch.failure instanceof VersionLost) return download.recorder.isDropped ? 'partial' : undefined;
    if (fetch.failure) return 'unobtainable';
  }
  const { start } = ranges[0]!;
  const isIntact = download.body.nextMissing(start) === start || (await download.body.read(start)) !== undefined;
  return isIntact ? undefined : 'damaged';
}

function startOver(context: Context, visit: Visit, setback: ForwardReason): void {
  if (visit.setback) return context.fetchAlone(visit, setback);
  visit.setback = setback;
  context.lookAgain(visit);
}
