import { createHash } from 'node:crypto';
import { requestCredentials } from '../../../policy/caching/request';
import { isAnonymous, isSameAudience } from '../../../policy/sharing/audience';
import type { CacheRequest } from '../../contract';
import type { Download } from '../../downloads/download';
import type { EntryFilter } from '../../entry';
import { lockName } from '../../locks';
import { isFor, select } from '../../selection';
import { Variant } from '../../variant';
import { taggedByOperator, withTags } from '../tags';
import type { LocalCache, Publication, Question, SharedOutcome, SharedTier, SharedVersion } from '../tiers';
import type { Bucket } from './bucket';
import { type BucketBody, type BucketRecord, decodeRecords, hashOf, hasSecret, responseOf, variantOf } from './format';
import { Purges } from './purges';

const MOST_VARIANTS = 16;

const recordsOf = (key: string): string => `records/${hashOf(key)}`;
const nameOf = ({ decoded, sha256 }: BucketBody): string => decoded ?? sha256;
const versionsOf = (key: string, sha256: string): string => `versions/${hashOf(key)}/${sha256}`;

/** The tier that machines share through a bucket alone, behind each one's own store. Nothing here fails a request. */
export class BucketTier implements SharedTier {
  private readonly purges: Purges;
  private readonly asking = new Map<string, Promise<SharedOutcome>>();
  private readonly asked = new WeakSet<CacheRequest>();
  private starting: Promise<void> | undefined;
  private lookUps = 0;

  constructor(
    private readonly local: LocalCache,
    private readonly bucket: Bucket,
    /** Purges are then made by another process, and have to hold here once they are answered. */
    private readonly isWorker: boolean,
  ) {
    this.purges = new Purges(local, bucket);
  }

  /** Requests wait for the first listing, because the store may hold what was purged while nothing ran. */
  start(): void {
    this.starting = this.purges.sync().then(() => (this.starting = undefined));
  }

  get catchingUp(): Promise<void> | undefined {
    // Later listings hold up only what comes from the bucket.
    return this.starting ?? void this.purges.current;
  }

  ask({ request, known, needsNewer }: Question): Promise<SharedOutcome> | undefined {
    const own = known && isFor(known, request) ? known : undefined;
    const lacksBytes = own?.isComplete === false && !this.local.downloads.isFilling(request.key);
    if (!(needsNewer || lacksBytes) || !this.bucket.isReadable || this.asked.has(request)) return undefined;
    if (request.ruling.isLocal && !this.bucket.settings.account.isLoopback) return undefined;
    const name = [request.head.fields.get('range'), requestCredentials(request), lockName(request, known)].join(' ');
    let asking = this.asking.get(name);
    if (!asking) {
      // Those who only join may need another variant, and ask again.
      this.asked.add(request);
      asking = this.obtain(request, own)
        .catch(() => false)
        .then((isTaken) => (this.asking.delete(name), isTaken ? 'news' : 'nothing'));
      this.asking.set(name, asking);
    }
    return asking;
  }

  askForCopy(question: Question): Promise<SharedOutcome> | undefined {
    return this.ask(question);
  }

  supplied(request: CacheRequest, variant: Variant): boolean {
    return this.bucket.supplied(request, variant);
  }

  async findByDigest(request: CacheRequest, sha256: string): Promise<SharedVersion[]> {
    if (!this.bucket.isReadable || !/^[0-9a-f]{64}$/.test(sha256)) return [];
    const found = await this.lookUp(request, [recordsOf(request.key), versionsOf(request.key, sha256)]).catch(() => []);
    return found
      .filter(({ record }) => nameOf(record.body) === sha256)
      .map(({ record, variant }) => ({ variant, read: () => this.readWhole(record.body) }));
  }

  publication(request: CacheRequest): Publication {
    // Where this machine stands among the purges before the origin is asked.
    const { stamp } = this.purges;
    const { uploads, settings } = this.bucket;
    const expect = ({ recorder: { variant } }: Download): void => {
      if (!settings.isReadOnly) uploads.expect(variant, (stored) => this.publish(request, stored, stamp));
    };
    return {
      stored: expect,
      storedInPart: expect,
      recorded: (download) => {
        const { head, audience } = download.recorder.variant;
        if (this.bucket.takesOfflineRecords && head.status === 200 && isAnonymous(audience)) expect(download);
      },
      refreshed: (variant) => {
        const { validateAlways, lifetime } = variant.termsUnder(request.ruling);
        if (this.bucket.isWritable && !validateAlways && lifetime.seconds > 0)
          uploads.add(request.key, variant, (stored) => this.refresh(request, stored, stamp));
      },
      passed() {},
    };
  }

  async announce(filter: EntryFilter, soft: boolean, index?: CacheRequest): Promise<void> {
    // The purge would name a private repository to all who read the bucket, which has none of its files.
    const isPrivate = index && (requestCredentials(index) !== undefined || hasSecret(index.key));
    if (isPrivate && !this.bucket.settings.withCredentials) return;
    return this.purges.add({ filter, soft, author: '', isInvalidation: true });
  }

  async purge(filter: EntryFilter, soft: boolean, here: () => Promise<number>): Promise<number> {
    const { bucket, purges, local } = this;
    const urls = 'tag' in filter ? await taggedByOperator(local.store, filter.tag) : [];
    const filters = [filter, ...urls.map((url) => ({ url }))];
    const [count] = await Promise.all([here(), ...filters.map((one) => purges.add({ filter: one, soft, author: '' }))]);
    if (bucket.settings.isReadOnly) local.log.warn('The purge does not reach the bucket, which is read-only here');
    else if (local.settings().offline)
      local.log.warn('The purge reaches the bucket only when this cache directory is next used online');
    // The directory of a runner may not live to send it, so the operator has to know.
    else if (purges.hasUnsent && !bucket.isWritable)
      throw new Error(
        `Purged here, but not yet in the bucket: ${bucket.health.failure}. The purge is sent when the bucket works ` +
          'and this cache directory is in use.',
      );
    return count;
  }

  settle(): Promise<void> {
    return this.bucket.briefly(Promise.all([this.bucket.uploads.settle(), this.purges.settle()]));
  }

  async close(): Promise<void> {
    await Promise.all([this.bucket.finish(), this.bucket.briefly(this.purges.settle())]);
  }

  private async obtain(request: CacheRequest, own: Variant | undefined): Promise<boolean> {
    const { key } = request;
    const found = await this.lookUp(request, [recordsOf(key)]);
    const offered = found.map(({ variant }) => variant);
    const match = found[offered.indexOf(select(request, offered)!)];
    if (!match) return false;
    const { record, variant } = match;
    const isSame = own?.record.lineage === variant.record.lineage && own.head.contentLength === record.body.size;
    const partial = isSame && !own.isComplete ? own : undefined;
    if (own && !partial && variant.record.receivedAt <= own.record.receivedAt) return false;
    if (isSame && !partial) {
      this.local.downloads.refresh(key, variant.withBody(own.record.body, record.body.size, own.bytes));
      return true;
    }
    const verdict = this.purges.since(record.stamp, key, variant.record.tags);
    const mayTake = (): boolean => this.purges.since(record.stamp, key, variant.record.tags) === verdict;
    return verdict !== 'hard' && this.bucket.take(request, { variant, body: record.body, partial, mayTake });
  }

  /** What the objects hold that has not been purged. */
  private async lookUp(request: CacheRequest, names: string[]): Promise<{ record: BucketRecord; variant: Variant }[]> {
    const { bucket, purges } = this;
    const began = performance.now();
    this.lookUps++;
    const reading = Promise.all([Promise.all(names.map((name) => this.read(name))), purges.current]);
    const [lists] = await reading.finally(() => bucket.health.lookedUp(performance.now() - began, this.lookUps--));
    if (this.isWorker && lists.some((list) => list.length > 0)) await purges.sync();
    return lists.flat().flatMap((record) => {
      const tagged = withTags(variantOf(record).record, request);
      const verdict = purges.since(record.stamp, request.key, tagged.tags);
      const variant = new Variant(verdict ? { ...tagged, expired: true } : tagged);
      return verdict !== 'hard' && bucket.isReadable && bucket.meansTheSame(request, variant)
        ? { record, variant }
        : [];
    });
  }

  private async *readWhole(body: BucketBody): AsyncGenerator<Buffer> {
    const hash = createHash('sha256');
    let length = 0;
    for await (const bytes of this.bucket.bodies.read(body, { start: 0, end: body.size })) {
      hash.update(bytes);
      if ((length += bytes.length) === body.size && hash.digest('hex') !== body.sha256)
        throw new Error('The body in the bucket does not have the digest in its name.');
      yield bytes;
    }
  }

  private async publish(request: CacheRequest, stored: Variant, stamp: number): Promise<void> {
    const { key } = request;
    const { bucket } = this;
    const response = responseOf(stored);
    if (!response || !bucket.isWritable || !bucket.admits(request, stored)) return;
    // The body first, so that no record names one that is not there yet.
    const body = await bucket.write(key, stored);
    const name = response.offlineOnly ? versionsOf(key, nameOf(body)) : recordsOf(key);
    const [others] = await Promise.all([this.read(name), this.purges.current]);
    const record = { key: hashOf(key), response, body, stamp };
    if (!(await bucket.uploads.stored(key, stored)) || !this.holds(key, record)) return;
    await this.put(key, name, record, others);
    bucket.counts.published++;
  }

  /** Only a record that is there is renewed: an old copy must not bring back what was purged. */
  private async refresh(request: CacheRequest, stored: Variant, stamp: number): Promise<void> {
    const { key } = request;
    const response = responseOf(stored);
    if (!response || !this.bucket.isWritable || !this.bucket.admits(request, stored)) return;
    const [others] = await Promise.all([this.read(recordsOf(key)), this.purges.sync()]);
    const known = others.find((other) => other.response.lineage === response.lineage && this.holds(key, other));
    if (known) await this.put(key, recordsOf(key), { ...known, response, stamp }, others);
  }

  /** Two machines that add different variants at the same moment can lose one, which costs a miss. */
  private async put(key: string, name: string, record: BucketRecord, before: BucketRecord[]): Promise<void> {
    if (!this.holds(key, record)) return;
    const variant = variantOf(record);
    const others = before.filter((other) => this.holds(key, other));
    const rivals = others.filter((other) => variant.competesWith(variantOf(other)));
    const isNewer = (other: BucketRecord): boolean =>
      other.response.lineage !== record.response.lineage && variantOf(other).outdates(variant, this.local.clock());
    // A slow answer must not replace one that another machine got meanwhile.
    if (rivals.some(isNewer)) return name === recordsOf(key) ? this.keepVersion(key, record) : undefined;
    const all = [record, ...others.filter((other) => !rivals.includes(other))];
    const isReplaced = (other: BucketRecord): boolean =>
      other.body.sha256 !== record.body.sha256 || !isSameAudience(other.response, record.response);
    if (name === recordsOf(key))
      for (const old of [...rivals, ...all.slice(MOST_VARIANTS)].filter(isReplaced)) await this.keepVersion(key, old);
    const body = Buffer.from(JSON.stringify(all.slice(0, MOST_VARIANTS)));
    await this.bucket.client.send({ method: 'PUT', name, body });
  }

  private async keepVersion(key: string, record: BucketRecord): Promise<void> {
    const name = versionsOf(key, nameOf(record.body));
    await this.put(key, name, record, await this.read(name));
  }

  private holds(key: string, { stamp, response }: BucketRecord): boolean {
    return this.purges.since(stamp, key, response.tags) !== 'hard';
  }

  private async read(name: string): Promise<BucketRecord[]> {
    const records = decodeRecords((await this.bucket.client.send({ method: 'GET', name }))?.body);
    return records.filter(({ key }) => key === name.split('/')[1]);
  }
}
