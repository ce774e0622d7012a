import { Problem } from '../../http/problem';
import type { ByteRange } from '../../http/range-set';
import type { ResponseHead } from '../../policy/caching/response';
import { storability } from '../../policy/caching/storability';
import { continuingFields, isPartOf, strongValidator } from '../../policy/caching/validation';
import { mayAddTo, mayUpdate } from '../../policy/sharing/audience';
import { type CacheRequest, type CacheSettings, type Clock, originRequest, type Upstream } from '../contract';
import type { Body } from '../store/bodies/body';
import { RangeFetch, type RangeFetchOwner } from './range-fetch';
import type { Recorder } from './recorder';
import { isTransient, VersionLost } from './resume';

/** A reader waits for a fetch that is this close behind, rather than starting another. */
const NEAR = 1024 * 1024;

/** The origin still has the same version, but sends it only whole. */
export class RangesIgnored extends VersionLost {}

export interface GapParts {
  readonly upstream: Upstream;
  readonly clock: Clock;
  settings(): CacheSettings;
}

export interface GapsOwner extends RangeFetchOwner {
  readonly body: Body;
  readonly recorder: Recorder;
  readonly length: number | undefined;
  readonly fetches: ReadonlySet<RangeFetch>;
  add(fetch: RangeFetch): void;
}

/** The ranges that a download lacks: which fetch brings them, and who may start one. */
export class Gaps {
  /** Set while a shared tier can supply any range, in place of the origin. */
  fill: ((gap: ByteRange, request: CacheRequest) => RangeFetch) | undefined;
  /** Why no further range can be fetched. */
  refusal: Problem | undefined;

  constructor(
    private readonly parts: GapParts,
    private readonly download: GapsOwner,
    private readonly hasDigest: boolean,
  ) {}

  /** A body with a digest is fetched in order, so that it can be checked as it comes. */
  get canFetch(): boolean {
    return !this.hasDigest && this.isResumable;
  }

  canFetchFor(request: CacheRequest): boolean {
    return !this.hasDigest && this.canResumeFor(request);
  }

  /** Whether the rest can be asked for, of a body that has come in order so far. */
  canResumeFor(request: CacheRequest): boolean {
    if (this.fill) return this.isResumable;
    return this.isResumable && !request.head.control.onlyIfCached && mayAddTo(request, this.download.recorder.variant);
  }

  /** The first part of the ranges that is not held. */
  firstIn(ranges: readonly ByteRange[]): ByteRange | undefined {
    const { body, length = Infinity } = this.download;
    const gaps = ranges.map(({ start, end }) => ({ start: body.nextMissing(start), end }));
    return gaps.find(({ start, end }) => start < Math.min(end, length));
  }

  /** The fetch that is about to deliver this offset. */
  fetchFor(offset: number): RangeFetch | undefined {
    const reach = this.canFetch ? NEAR : Infinity;
    return [...this.download.fetches].find(
      ({ position, range }) => position <= offset && offset < range.end && offset - position <= reach,
    );
  }

  /** Whether all of a range is held, coming, or can be asked for. */
  canSupply(range: ByteRange, request: CacheRequest): boolean {
    const gap = this.firstIn([range]);
    if (!gap || this.canFetchFor(request)) return true;
    return (this.fetchFor(gap.start)?.range.end ?? 0) >= Math.min(gap.end, this.download.length ?? Infinity);
  }

  /** Starts a fetch at the beginning of `range`, up to where bytes are held or already coming. */
  fetch(range: ByteRange, request: CacheRequest): RangeFetch {
    const { body, length, fetches, recorder } = this.download;
    const { variant } = recorder;
    const ahead = [...fetches].map(({ position }) => position).filter((position) => position > range.start);
    const gap = { start: range.start, end: Math.min(range.end, length!, body.held.nextPresent(range.start), ...ahead) };
    if (this.fill) return this.fill(gap, request);
    const requestedAt = this.parts.clock();
    const fetch = new RangeFetch(this.download, gap, (answer) => {
      const problem = gapProblem(request, gap, variant.head, answer);
      if (!problem && mayUpdate(request, variant))
        recorder.update(recorder.variant.updatedBy(request, answer, requestedAt));
      return problem;
    });
    const fields = continuingFields(request.head.fields, gap, strongValidator(variant.head)!);
    this.parts.upstream.send(originRequest(request, fields), fetch);
    this.download.add(fetch);
    return fetch;
  }

  /** Whether a fetch has run into bytes that are held. A few are cheaper to get twice than to reconnect for. */
  isClosedBy({ position, range }: RangeFetch): boolean {
    const heldUntil = this.download.body.nextMissing(position);
    if (heldUntil === position || position >= range.end || !this.canFetch) return false;
    return (
      heldUntil >= Math.min(range.end, position + NEAR) ||
      [...this.download.fetches].some((other) => other.position === heldUntil)
    );
  }

  private get isResumable(): boolean {
    const { length, recorder } = this.download;
    const isOpen = !this.refusal && !this.parts.settings().offline;
    return isOpen && length !== undefined && (this.fill ?? strongValidator(recorder.variant.head)) !== undefined;
  }
}

/** RFC 9111 §3.4: what is wrong, if anything, with the origin's answer to a request for a gap in a stored body. */
function gapProblem(
  request: CacheRequest,
  gap: ByteRange,
  known: ResponseHead,
  answer: ResponseHead,
): Problem | undefined {
  const { target } = request;
  const range = answer.contentRange;
  if (range?.start === gap.start && range.end === gap.end && isPartOf(answer, known, known.contentLength)) {
    // These bytes will be given to other clients too.
    return storability(request, answer).store ? undefined : new VersionLost(target, answer);
  }
  if (isTransient(answer) || answer.status === 401 || answer.status === 403) {
    return new Problem(
      'http_response_incomplete',
      `Asked for a part of a body, ${target.origin.url} answered ${answer.status}.`,
    );
  }
  const isSame = answer.status === 200 && strongValidator(answer) === strongValidator(known);
  return isSame ? new RangesIgnored(target, answer) : new VersionLost(target, answer);
}
