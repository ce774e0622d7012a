import type { Logger } from 'pino';
import type { Flow, FlowControl, Sink, Source } from '../../copier/contract';
import { Copier } from '../../copier/copier';
import type { NotStoredReason } from '../../policy/decision';
import type { Fields } from '../../http/fields';
import { Problem } from '../../http/problem';
import type { ByteRange } from '../../http/range-set';
import type { ResponseHead } from '../../policy/caching/response';
import { redactUrl } from '../../policy/sharing/redaction';
import type { CacheRequest } from '../contract';
import { RangeFetch, Overrun, UNNEEDED } from './range-fetch';
import { type GapParts, Gaps, type GapsOwner, RangesIgnored } from './gaps';
import { Recorder } from './recorder';
import { VersionLost } from './resume';
import type { Body, BodyListener } from '../store/bodies/body';
import type { Store } from '../store/store';
import type { Variant } from '../variant';

export interface DownloadParts extends GapParts {
  readonly store: Store;
  readonly log: Logger;
}

interface Reader {
  readonly request: CacheRequest;
  /** Set when a fetch that it was waiting for has failed for good. */
  failure?: Error;
}

interface DownloadOptions {
  readonly isStored: boolean;
  readonly sha256?: string;
  onClose(download: Download): void;
}

/**
 * One body in use: the fetches that fill it and the readers that it is copied to. Readers get what is held from
 * the store and what is arriving live, and whatever else they need is fetched as a range of the same version.
 */
export class Download implements Source, GapsOwner, BodyListener {
  readonly recorder: Recorder;
  readonly gaps: Gaps;
  readonly fetches = new Set<RangeFetch>();
  /** Its fetches finish even without a reader. */
  isUnattended = false;
  /** It is filled from Redis or the bucket, so its readers cost the origin nothing. */
  isFromSharedTier = false;
  /** By an operator. */
  isPaused = false;
  /** Whether it has downloaded anything, and so may know more than the store. */
  hasDownloaded = false;
  onDropped: ((reason: NotStoredReason) => void) | undefined;
  length: number | undefined;
  private readonly copier: Copier;
  private readonly readers = new Map<Sink<FlowControl>, Reader>();
  /** Why even the bytes that are held must not be given to anyone. */
  private fatal: Problem | undefined;
  private readersAreBehind = false;
  private wasRange = false;
  private holds = 0;
  private resting: Promise<void> | undefined;

  constructor(
    private readonly parts: DownloadParts,
    readonly key: string,
    variant: Variant,
    readonly body: Body,
    private readonly options: DownloadOptions,
  ) {
    this.recorder = new Recorder(parts.store, key, variant, body, options.isStored, options.sha256);
    this.gaps = new Gaps(parts, this, options.sha256 !== undefined);
    this.copier = new Copier(this, body, parts.settings().crowdTimeout);
    this.length = variant.head.contentLength;
    this.wasRange = options.isStored;
    body.listener = this;
    // A reader that found the response while it was arriving may not know its length.
    if (variant.isComplete && this.length !== undefined) this.copier.done(this.length);
    // A crash can leave every byte on disk and the record unfinished.
    if (options.isStored && !variant.isComplete && this.isWhole) this.seal();
  }

  get readerCount(): number {
    return this.readers.size;
  }

  get bytesArrived(): number {
    const isCounted = this.length !== undefined && !this.body.isFrozen;
    return isCounted ? this.body.held.size : ([...this.fetches][0]?.position ?? this.body.held.size);
  }

  get bytesToCome(): number | undefined {
    if (this.recorder.isDropped) return Infinity;
    if (this.length === undefined) return undefined;
    const coming = [...this.fetches].reduce((sum, { position, range }) => sum + range.end - position, 0);
    return Math.min(coming, this.length - this.body.held.size);
  }

  /** Readers that have yet to read what is held lose nothing by a wait. */
  get isAwaited(): boolean {
    return this.readers.size === 0 || this.fetches.size === 0 || this.copier.hasWaitingSink;
  }

  /** Resolves when the store has been told of everything that has arrived. */
  get settled(): Promise<void> | undefined {
    return this.resting ?? this.recorder.settled;
  }

  /** Takes over a response whose head has arrived. Its chunks go to the sink that this returns. */
  adopt(head: ResponseHead, flow: Flow): RangeFetch {
    this.wasRange = head.status === 206;
    return this.adoptRange(head.contentRange ?? { start: 0, end: this.length ?? Infinity }, flow);
  }

  /** The same for bytes that come without a head. */
  adoptRange(range: ByteRange, flow: Flow): RangeFetch {
    this.wasRange ||= this.gaps.fill !== undefined;
    const fetch = new RangeFetch(this, range);
    fetch.start(flow);
    this.add(fetch);
    return fetch;
  }

  add(fetch: RangeFetch): void {
    this.hasDownloaded = true;
    this.fetches.add(fetch);
    if (this.isPaused) fetch.flow.pause();
  }

  /** Keeps the download open for a reader that is about to attach. Call the result once. */
  hold(): () => void {
    this.holds++;
    return () => {
      this.holds--;
      this.review();
    };
  }

  attach(sink: Sink<FlowControl>, head: ResponseHead, range: ByteRange, request: CacheRequest): void {
    if (this.fatal) return sink.problem(this.fatal);
    this.readers.set(sink, { request });
    this.copier.attach(sink, head, range);
  }

  /** Keeps the body out of the store. Its readers are still served. */
  drop(reason: NotStoredReason): void {
    if (!this.recorder.isDropped) this.onDropped?.(reason);
    this.recorder.drop();
  }

  setPaused(paused: boolean): void {
    this.isPaused = paused;
    this.regulate();
  }

  /** Breaks off the fetches and the readers. What has arrived is kept. */
  cancel(problem: Problem): void {
    this.copier.problem(problem);
    for (const fetch of this.fetches) fetch.stop();
  }

  supply(range: ByteRange, sink: Sink<FlowControl>): Error | undefined {
    this.freeBody();
    if (this.gaps.fetchFor(range.start)) return undefined;
    const { request, failure } = this.readers.get(sink)!;
    if (failure ?? !this.gaps.canFetchFor(request)) {
      return failure ?? this.gaps.refusal ?? new Problem('http_response_incomplete', `A part of ${this.key} is lost.`);
    }
    this.gaps.fetch(range, request);
    return undefined;
  }

  canResend(sink: Sink<FlowControl>): boolean {
    return this.gaps.canFetchFor(this.readers.get(sink)!.request);
  }

  released(sink: Sink<FlowControl>): void {
    this.readers.delete(sink);
    this.review();
  }

  /** Called when the last reader has gone, which `released` has dealt with. */
  abort(): void {}

  pause(): void {
    this.readersAreBehind = true;
    this.regulate();
  }

  resume(): void {
    this.readersAreBehind = false;
    this.regulate();
  }

  received(fetch: RangeFetch, bytes: Buffer, offset: number): void {
    if (fetch.position > this.parts.settings().maxObjectSize && this.length === undefined) {
      this.drop('too-large');
      this.body.freeze();
    }
    // What will not be kept is written only so that readers need not wait for each other.
    if (this.recorder.isDropped && this.readers.size + this.holds <= 1) this.body.freeze();
    this.recorder.add(bytes, offset, this.length);
    // Checked before readers get the last bytes, so that a wrong body never looks whole to them.
    if (fetch.position === this.length && this.recorder.failsDigest(this.length)) return this.failDigest();
    if (this.isWhole) this.seal();
    this.copier.chunk(bytes, offset);
    this.freeBody();
    if (this.gaps.isClosedBy(fetch)) fetch.stop();
    else if (this.recorder.isDropped && this.readers.size === 0) this.review();
    else if (this.body.isBacklogged) this.regulate();
  }

  ended(fetch: RangeFetch, error?: Error, trailers?: Fields): void {
    this.fetches.delete(fetch);
    if (!error && (this.length === undefined || this.length === 0)) {
      if (this.recorder.failsDigest(fetch.position)) return this.failDigest();
      this.length = fetch.position;
      if (this.isWhole) this.seal();
      this.copier.done(this.length, trailers);
    } else if (error && error !== UNNEEDED) {
      this.failed(fetch, error);
    }
    this.copier.wake();
    this.review();
  }

  written(): void {
    this.recorder.grown();
    this.regulate();
  }

  outOfRoom(): void {
    this.drop('no-room');
    this.freeBody();
    this.regulate();
  }

  stoppedWaiting(): void {
    this.regulate();
  }

  writeFailed(error: Error): void {
    this.parts.store.bodyWriteFailed(error);
    this.drop('store-failing');
    this.regulate();
  }

  damaged(): void {
    this.parts.log.warn({ url: redactUrl(this.key) }, 'A stored body is damaged; it is dropped and fetched again');
    this.parts.store.discardDamaged(this.key, this.recorder.variant);
    this.drop('store-failing');
  }

  private get isWhole(): boolean {
    return this.length !== undefined && this.body.nextMissing(0) >= this.length;
  }

  /** Gives up the room of a body that will not be kept, as soon as its readers are past what it holds. */
  private freeBody(): void {
    const { body } = this;
    if (!this.recorder.isDropped || !body.isFrozen || !body.isOnDisk || this.holds > 0 || this.isWhole) return;
    if (body.held.ranges.length === 0 || body.held.ranges.some((range) => this.copier.isStillToSend(range))) return;
    // A reader of several ranges comes back for the next.
    if ([...this.readers.values()].some(({ request }) => request.head.fields.get('range')?.includes(','))) return;
    body.clear();
    this.parts.store.releaseBody(this.key, body, this.recorder.isStored);
  }

  private seal(): void {
    this.recorder.seal(this.length!);
  }

  private failed(fetch: RangeFetch, error: Error): void {
    if (error instanceof VersionLost || error instanceof Overrun) {
      this.gaps.refusal = error;
      // An origin that ignores ranges is harmless while a fetch of the whole is running.
      if (!(error instanceof RangesIgnored && this.gaps.fetchFor(fetch.position))) this.drop('unusable-range');
    }
    if (error instanceof Overrun) this.copier.problem((this.fatal = error));
    for (const sink of this.copier.waitingFor(fetch.remaining)) this.readers.get(sink)!.failure = error;
    fetch.failure = error;
  }

  private failDigest(): void {
    const problem = new Problem('http_protocol_error', `The body of ${this.key} does not have the digest in its URL.`);
    this.parts.log.warn({ url: redactUrl(this.key) }, 'A body does not have the digest in its URL; it is not kept');
    this.gaps.refusal = this.fatal = problem;
    this.drop('unverifiable');
    this.cancel(problem);
    this.review();
  }

  private regulate(): void {
    const mustWait = this.isPaused || this.readersAreBehind || this.body.isBacklogged;
    for (const { flow } of this.fetches) {
      if (mustWait) flow.pause();
      else flow.resume();
    }
  }

  /** Stops the fetches that nobody needs, and closes the download when nothing is left to do. */
  private review(): void {
    if (this.holds > 0) return;
    for (const fetch of this.fetches) {
      const isWorthFinishing = this.recorder.isDropped
        ? fetch.position === fetch.range.end
        : fetch.isNearlyDone || this.isUnattended;
      if (isWorthFinishing || (this.readers.size > 0 && !this.gaps.canFetch)) continue;
      if (this.copier.waitingFor(fetch.remaining).length === 0) fetch.stop();
    }
    if (this.isIdle && !this.resting) this.rest();
  }

  private get isIdle(): boolean {
    return this.holds === 0 && this.readers.size === 0 && this.fetches.size === 0;
  }

  private rest(): void {
    const hasNews = !this.recorder.variant.isComplete && (this.hasDownloaded || this.recorder.settled);
    if (!hasNews) return this.options.onClose(this);
    const heldBefore = this.body.held.size;
    this.resting = this.recorder.rest(this.wasRange).then(() => {
      this.resting = undefined;
      if (this.isIdle && this.body.held.size > heldBefore) this.rest();
      else if (this.isIdle) this.options.onClose(this);
      // More may have arrived meanwhile.
      return this.settled;
    });
  }
}
