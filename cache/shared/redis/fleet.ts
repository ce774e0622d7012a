import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { reuse } from '../../../policy/caching/reuse';
import { contradicts } from '../../../policy/caching/validation';
import { isSetCookie } from '../../../policy/sharing/credentials';
import type { LocalCache, Publication, Question, SharedOutcome, SharedTier } from '../tiers';
import type { CacheRequest } from '../../contract';
import { lockName } from '../../locks';
import { emptyEntry, type EntryFilter } from '../../entry';
import type { Bucket } from '../bucket/bucket';
import { Claims } from '../claims';
import { withTags } from '../tags';
import { isFor } from '../../selection';
import type { Download } from '../../downloads/download';
import { Variant } from '../../variant';
import { follow } from './follow';
import { Publisher } from './publisher';
import { PurgeSync } from './purge-sync';
import { Redis, type RedisSettings } from './client';
import { CHUNK_SIZE, LEASE_TIME, RedisEntries, type SharedVariant, type Stamp } from './entries';

/** How often a node that waits for another's lease looks for its result, in milliseconds. */
const POLL_EVERY = 20;
/** With a bucket, a larger body goes there. */
const LARGEST_BESIDE_BUCKET = 4 * CHUNK_SIZE;

interface FleetSettings extends RedisSettings {
  readonly maxObjectSize: number;
  readonly bucket: Bucket | undefined;
  /** See PurgeSync. */
  readonly isPrimary: boolean;
  /** Whether responses from this address mean the same on every node. */
  shares(address: string): boolean;
}

interface Lease {
  readonly name: string;
  readonly key: string;
  readonly token: string;
  /** Resolves to whether the others got something. */
  published?: Promise<boolean>;
}

/** The tier that nodes share through Redis, behind each node's own store. Nothing here fails a request. */
export class Fleet implements SharedTier {
  readonly counts = { imported: 0, published: 0 };
  private readonly redis: Redis;
  private readonly shared: RedisEntries;
  private readonly purges: PurgeSync;
  private readonly leases: Claims<Lease>;
  private readonly asking = new Map<string, Promise<SharedOutcome>>();
  private readonly publishing = new Set<Promise<unknown>>();
  private renewal: NodeJS.Timeout | undefined;

  constructor(
    private readonly local: LocalCache,
    private readonly settings: FleetSettings,
  ) {
    this.redis = new Redis(settings);
    this.shared = new RedisEntries(this.redis);
    this.purges = new PurgeSync(local, this.redis, this.shared, settings.isPrimary);
    this.leases = new Claims(
      (key) => local.isBusyWith(key) || settings.bucket?.uploads.has(key) === true,
      (_, lease) => this.release(lease),
    );
  }

  async start(): Promise<void> {
    await this.purges.start();
    const renew = (): void =>
      this.leases.claims().forEach(({ name, token }) => void this.shared.renew(name, token).catch(() => {}));
    this.renewal = setInterval(renew, LEASE_TIME / 3).unref();
  }

  get failure(): string | undefined {
    return this.local.settings().offline ? undefined : this.redis.failure;
  }

  get catchingUp(): Promise<void> | undefined {
    return this.purges.catchingUp;
  }

  /** Until a purge from here has reached Redis, what it removed is still there. */
  private isUsableFor(key: string): boolean {
    return this.redis.isUp && !this.purges.outbox.covers(key) && !this.local.settings().offline;
  }

  /** Whether a stored response may have been purged while this node could not hear of it. */
  distrusts({ record }: Variant): boolean {
    const { trustedFrom } = this.purges.standing;
    return trustedFrom > 0 && record.requestedAt < trustedFrom && this.local.clock() >= trustedFrom;
  }

  announce(filter: EntryFilter, soft: boolean): Promise<void> {
    return this.purges.announce(filter, soft);
  }

  purge(filter: EntryFilter, soft: boolean, here: () => Promise<number>): Promise<number> {
    return this.purges.purge(filter, soft, here);
  }

  /** Takes a newer response from the fleet, or waits until it is this node's turn to ask the origin. */
  ask({ request, known, needsNewer }: Question): Promise<SharedOutcome> | undefined {
    const { bucket } = this.settings;
    bucket?.probe();
    const lacksBytes = bucket && known?.isComplete === false && !this.local.downloads.isFilling(request.key);
    if (!(needsNewer || lacksBytes) || !this.isUsableFor(request.key)) return undefined;
    const name = `${request.head.ranges ? 'part' : 'whole'} ${lockName(request, known)}`;
    let asking = this.asking.get(name);
    if (!asking) {
      asking = this.obtain(request, known && isFor(known, request) ? known : undefined)
        .catch(() => false)
        .then((isTaken) => (this.asking.delete(name), isTaken ? 'news' : 'nothing'));
      this.asking.set(name, asking);
    }
    return asking;
  }

  supplied(request: CacheRequest, variant: Variant): boolean {
    return this.settings.bucket?.supplied(request, variant) ?? false;
  }

  publication(request: CacheRequest): Publication {
    // Where this node stands in the log of purges before the origin is asked.
    const stamp = this.purges.log.position;
    return {
      stored: (download) => this.fill(request, download, stamp),
      refreshed: (variant) => this.refresh(request, variant, stamp),
      passed: () => this.passed(request),
    };
  }

  /** Shares a response that is arriving from the origin. */
  private fill(request: CacheRequest, download: Download, stamp: Stamp): void {
    const { variant } = download.recorder;
    const lease = this.leaseFor(request, variant);
    const { contentLength } = variant.head;
    const { bucket, shares } = this.settings;
    if (!this.redis.takesWrites || !shares(variant.address)) return this.passed(request);
    const isForBucket = bucket?.isWritable && bucket.admits(request, variant);
    const limit = Math.min(this.settings.maxObjectSize, isForBucket ? LARGEST_BESIDE_BUCKET : Infinity);
    if (isForBucket && (contentLength ?? Infinity) > limit) {
      // Until it outgrows the limit, a body of unknown length may be one for Redis.
      const tried = contentLength === undefined && this.publish(request, download, 0, stamp, undefined, limit);
      if (tried && lease) lease.published = tried.then(() => true);
      // The lease is held meanwhile, so the others find the record when it is given back.
      return bucket.uploads.expect(variant, async (stored) => {
        if (stored.record.body.size <= limit) return;
        if (tried) await tried.then(() => this.shared.removeChunks(stored.record.lineage, limit));
        if (!bucket.isWritable) return;
        await this.put(request.key, stored, stamp, { inBucket: await bucket.write(request.key, stored) });
        bucket.counts.published++;
      });
    }
    if ((contentLength ?? 0) > limit) return this.passed(request);
    const isLive = lease !== undefined && (contentLength ?? 0) > CHUNK_SIZE;
    const begun = isLive ? this.put(request.key, variant, stamp, { filling: lease.name }) : undefined;
    const published = this.publish(request, download, 0, stamp, begun);
    if (lease) lease.published = published;
  }

  /** Shares the newer fields of a response that the origin has confirmed. */
  private refresh(request: CacheRequest, variant: Variant, stamp: Stamp): void {
    const update = async (): Promise<boolean> => {
      const known = (await this.shared.variants(request.key)).find(
        ({ record }) => record.lineage === variant.record.lineage,
      );
      if (!known) return false;
      // One that was still arriving in chunks when its validation began does not know its length.
      const sized = variant.withBody(variant.record.body, new Variant(known.record).head.contentLength);
      await this.put(request.key, sized, stamp, known);
      return true;
    };
    const published = this.track(update().catch(() => false));
    const lease = this.leaseFor(request, variant);
    if (lease) lease.published = published;
  }

  /** The response is not one for the fleet, so other nodes need not wait for it. */
  private passed(request: CacheRequest): void {
    const lease = this.leases.get(lockName(request, undefined));
    if (lease && !lease.published) void this.shared.release(lease.name, lease.token, true).catch(() => {});
  }

  /** Resolves when what has arrived is in Redis. */
  async settle(): Promise<void> {
    const { bucket } = this.settings;
    await bucket?.briefly(bucket.uploads.settle());
    await Promise.race([Promise.all(this.publishing), delay(this.settings.timeout, undefined, { ref: false })]);
  }

  async close(): Promise<void> {
    await this.settings.bucket?.finish();
    clearInterval(this.renewal);
    this.leases.close();
    await this.settle();
    await this.purges.stop();
    this.redis.close();
  }

  private async obtain(request: CacheRequest, own: Variant | undefined): Promise<boolean> {
    const { key } = request;
    const deadline = performance.now() + this.local.settings().crowdTimeout;
    for (let isOurTurn = false; ;) {
      const candidates = (await this.shared.variants(key))
        .map((shared) => ({ ...shared, record: withTags(shared.record, request) }))
        .map((shared) => ({ shared, variant: new Variant(shared.record) }))
        .filter(
          ({ shared, variant }) => !this.purges.log.covers(shared.stamp, { ...emptyEntry(key), variants: [variant] }),
        );
      const match = candidates.find(({ variant }) => isFor(variant, request));
      const isNewer = match && improvesOn(match.variant, own);
      if (isNewer && (await this.take(request, match.shared, match.variant, own))) return true;
      // Ranges are not shared, so there is no point in queueing for one.
      if (isOurTurn || request.head.ranges || !this.redis.takesWrites || performance.now() > deadline) return false;
      if (request.head.control.onlyIfCached) return false;
      const state = await this.acquire(lockName(request, candidates[0]?.variant), key);
      if (state === 'go-ahead') return false;
      // Once more, in case the last holder finished between the look and the lease.
      isOurTurn = state === 'acquired';
      if (!isOurTurn) await delay(POLL_EVERY);
    }
  }

  private async take(
    request: CacheRequest,
    { record, filling, stamp, inBucket }: SharedVariant,
    variant: Variant,
    own: Variant | undefined,
  ): Promise<boolean> {
    const { store, downloads, settings } = this.local;
    const { lineage } = record;
    const length = variant.head.contentLength;
    // A node of an earlier release can write such a record.
    if (length === undefined) return false;
    if (own?.isComplete && own.record.lineage === lineage) {
      if (!(await this.mayTake(request.key, variant, stamp))) return false;
      downloads.refresh(request.key, variant.withBody(own.record.body, length, own.bytes));
      return true;
    }
    if (inBucket) {
      const partial = own?.record.lineage === lineage ? own : undefined;
      const mayTake = (): Promise<boolean> => this.mayTake(request.key, variant, stamp);
      return (await this.settings.bucket?.take(request, { variant, body: inBucket, partial, mayTake })) ?? false;
    }
    if (length > settings().maxObjectSize || !store.accepts) return false;
    const first = await this.shared.chunk(lineage, 0);
    const isComing = filling !== undefined && (await this.shared.isHeld(filling));
    const isThere =
      length === 0 || (first && (isComing || length <= CHUNK_SIZE || (await this.shared.hasChunks(lineage, length))));
    if (!isThere || !(await this.mayTake(request.key, variant, stamp))) return false;

    const body = store.createBody(request.key);
    const download = downloads.beginAs(
      request,
      variant.withBody({ id: body.id, place: 'file', size: 0, complete: false }, length),
      body,
    );
    download.isFromSharedTier = true;
    // It has no reader while the origin is asked about it.
    download.isUnattended = reuse(request, variant, this.local.clock()).reason !== 'fresh';
    const release = download.hold();
    let lastChunkAt = { offset: -1, time: 0 };
    const following = follow(download, request, this.shared, lineage, first, async (offset) => {
      if (lastChunkAt.offset !== offset) lastChunkAt = { offset, time: performance.now() };
      const state = filling === undefined ? 'go-ahead' : await this.acquire(filling, request.key);
      // The holder may have added it, and finished, a moment ago.
      if (state !== 'held' && filling !== undefined && (await this.shared.chunk(lineage, offset / CHUNK_SIZE)))
        return false;
      if (state === 'acquired') this.leases.get(filling!)!.published = this.publish(request, download, offset, stamp);
      return state !== 'held' || performance.now() - lastChunkAt.time > settings().crowdTimeout;
    });
    // The origin could not stand in for Redis half way, so such a body is read whole before the client gets any.
    // A client would give up on a longer silence, and is better off with the small risk of a cut.
    const isReadFirst = length > CHUNK_SIZE && !download.gaps.canResumeFor(request);
    const late = (): Promise<boolean> => delay(settings().crowdTimeout, false, { ref: false });
    if (isReadFirst && (await Promise.race([following.then(() => true), late()]))) {
      if (download.bytesArrived < length) download.recorder.drop();
      await download.settled;
    }
    // Held until the requests that are waiting for this have looked again.
    setImmediate(release);
    if (download.recorder.isDropped) return false;
    this.counts.imported++;
    return true;
  }

  private async mayTake(key: string, variant: Variant, stamp: Stamp): Promise<boolean> {
    // The primary may have applied a purge that this process has yet to read, and will not apply it again.
    if (!this.settings.isPrimary) await this.purges.syncAnew();
    return this.isUsableFor(key) && !this.purges.log.covers(stamp, { ...emptyEntry(key), variants: [variant] });
  }

  private publish(
    request: CacheRequest,
    download: Download,
    start: number,
    stamp: Stamp,
    begun?: Promise<void>,
    limit: number = this.settings.maxObjectSize,
  ): Promise<boolean> {
    const { recorder } = download;
    // A body of unknown length may never end, so it is not downloaded for the fleet alone.
    const isWanted = (bytes: number): boolean =>
      !recorder.isDropped && bytes <= limit && (download.length !== undefined || download.readerCount > 1);
    const publisher = new Publisher(this.shared, recorder.variant.record.lineage, start, isWanted);
    download.attach(publisher, recorder.variant.head, { start, end: download.length ?? Infinity }, request);
    const finish = async (): Promise<boolean> => {
      const [length] = await Promise.all([publisher.published, begun]);
      if (length === undefined || recorder.isDropped) {
        // After a failed take-over too, or the next node would begin the same unfinished body.
        if (begun || start > 0) await this.shared.withdraw(request.key, recorder.variant.record.lineage);
        return false;
      }
      await this.put(request.key, recorder.variant.withBody(recorder.variant.record.body, length), stamp);
      this.counts.published++;
      return true;
    };
    return this.track(finish().catch(() => false));
  }

  private async put(
    key: string,
    variant: Variant,
    stamp: Stamp,
    { filling, inBucket }: Pick<SharedVariant, 'filling' | 'inBucket'> = {},
  ): Promise<void> {
    if (this.purges.log.covers(stamp, { ...emptyEntry(key), variants: [variant] })) return;
    // A cookie stays on the node whose client got it: another node's 127.0.0.1 is someone else.
    const fields = variant.head.fields.filter((name) => !isSetCookie(name)).lines;
    const cookieOwner = variant.record.cookieOwner && 'elsewhere';
    await this.shared.put(
      key,
      { record: { ...variant.record, fields, cookieOwner }, stamp, filling, inBucket },
      this.local.clock(),
    );
  }

  private async acquire(name: string, key: string): ReturnType<RedisEntries['acquire']> {
    if (this.leases.get(name)) return 'acquired';
    const token = randomUUID();
    const state = await this.shared.acquire(name, token);
    if (state === 'acquired') this.leases.add(name, key, { name, key, token });
    return state;
  }

  private leaseFor(request: CacheRequest, variant: Variant): Lease | undefined {
    return this.leases.get(lockName(request, variant)) ?? this.leases.get(lockName(request, undefined));
  }

  private release({ name, token, published }: Lease): void {
    const release = async (): Promise<void> => this.shared.release(name, token, (await published) === false);
    void this.track(release().catch(() => {}));
  }

  private track<Result>(work: Promise<Result>): Promise<Result> {
    this.publishing.add(work);
    return work.finally(() => this.publishing.delete(work));
  }
}

/** Parts are not shared, so this node may hold some of a version that has replaced the fleet's. */
function improvesOn(shared: Variant, own: Variant | undefined): boolean {
  if (!own || shared.record.receivedAt > own.record.receivedAt) return true;
  return !own.isComplete && !contradicts(shared.head, own.head);
}
