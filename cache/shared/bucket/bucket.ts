import { isIP } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { isLoopbackHost, zoneOf } from '../../../http/addresses';
import { contentOf } from '../../../http/content-digest';
import { parseOrigin } from '../../../http/target';
import { isAnonymous } from '../../../policy/sharing/audience';
import type { CacheRequest } from '../../contract';
import { readBody } from '../../downloads/bodies';
import type { Variant } from '../../variant';
import type { LocalCache } from '../tiers';
import { Bodies } from './bodies';
import { type ClientSettings, S3Client } from './client';
import { type BucketBody, hashOf, hasSecret } from './format';
import { Health } from './health';
import { Imports, type Offer } from './imports';
import { Uploads } from './uploads';

/** Names that each machine or job resolves for itself. */
const OWN_NAME = /^[^.]*$|\.(?:local|(?:docker|containers)\.internal)$/;

export interface BucketSettings extends ClientSettings {
  readonly withCredentials: boolean;
  /** How long `finish` waits, in milliseconds. */
  readonly uploadTimeout: number;
}

/** The bodies in an S3 bucket, for the tier that keeps their records: the bucket itself, or Redis. */
export class Bucket {
  readonly counts = { imported: 0, published: 0 };
  readonly health: Health;
  readonly client: S3Client;
  readonly bodies: Bodies;
  readonly uploads: Uploads;
  /** The uploads that were still to do when `finish` stopped waiting. */
  abandoned = 0;
  hasTimedOut = false;
  /** Set under a lock file, which alone can use them. What no cache may reuse is often a token. */
  takesOfflineRecords = false;
  private isProbing = false;
  private hasSeenDamage = false;
  private readonly imports: Imports;
  private readonly impatience = new AbortController();
  /** The download from which each request was served. */
  private readonly served = new WeakMap<CacheRequest, string>();

  constructor(
    private readonly local: LocalCache,
    readonly settings: BucketSettings,
  ) {
    this.health = new Health(local.log, settings.url, settings.timeout);
    this.client = new S3Client(settings, this.health);
    this.bodies = new Bodies(
      this.client,
      () => this.isWritable,
      (sha256) => {
        const level = this.hasSeenDamage ? 'debug' : 'warn';
        this.hasSeenDamage = true;
        local.log[level]({ sha256 }, 'A body in the bucket is damaged; it is fetched from the origin');
      },
    );
    this.imports = new Imports(local, this.bodies);
    this.uploads = new Uploads(local);
  }

  get isReadable(): boolean {
    return this.health.isReadable && !this.local.settings().offline;
  }

  get isWritable(): boolean {
    return !this.settings.isReadOnly && this.health.isWritable && !this.local.settings().offline;
  }

  /** Finds out in the background whether a bucket that failed works again. */
  probe(): void {
    if (this.health.isReadable || !this.health.mayProbe || this.isProbing || this.local.settings().offline) return;
    this.isProbing = true;
    void Promise.allSettled([this.client.list('purges/')]).then(() => (this.isProbing = false));
  }

  /** Whether the response may leave this machine. Anyone who can read the bucket can read it then. */
  admits(request: CacheRequest, variant: Variant): boolean {
    const isPublic = isAnonymous(variant.audience) && !hasSecret(request.key);
    return (isPublic || this.settings.withCredentials) && this.meansTheSame(request, variant);
  }

  /** Each machine has a localhost of its own, and each job may have containers of its own. */
  meansTheSame({ target, ruling }: CacheRequest, { address, record }: Variant): boolean {
    if (this.settings.account.isLoopback) return true;
    const isShared = (host: string, at: string = ''): boolean => {
      const zone = isIP(host) || at ? zoneOf(isIP(host) ? host : at) : OWN_NAME.test(host) ? 'private' : 'public';
      return (
        !isLoopbackHost(host) && (zone === 'public' || (zone === 'private' && !isIP(host) && !OWN_NAME.test(host)))
      );
    };
    const { source } = record.provenance;
    if (source && !isShared(parseOrigin(source.origin).host, source.address)) return false;
    return !ruling.isLocal && isShared(target.origin.host, address);
  }

  /** Uploads the body of a stored response. */
  async write(key: string, variant: Variant): Promise<BucketBody> {
    const { size, sha256 = hashOf(variant.bytes!) } = variant.record.body;
    const read = (): AsyncIterable<Buffer> => readBody(this.local.downloads, key, variant);
    const body = await this.bodies.write(sha256, size, read());
    if (!variant.head.fields.has('content-encoding')) return body;
    return {
      ...body,
      decoded: (await contentOf(variant.head.fields, read(), this.local.settings().maxObjectSize)).sha256,
    };
  }

  async take(request: CacheRequest, offer: Offer): Promise<boolean> {
    if (!this.isReadable || !(await this.imports.take(request, offer))) return false;
    this.served.set(request, offer.variant.record.lineage);
    if (!offer.partial) this.counts.imported++;
    return true;
  }

  supplied(request: CacheRequest, { record }: Variant): boolean {
    return this.served.get(request) === record.lineage;
  }

  /** Gives work a moment, for a caller that must not wait for a long upload. */
  async briefly(work: Promise<unknown>): Promise<void> {
    await Promise.race([work, delay(this.settings.timeout / 3, undefined, { ref: false })]);
  }

  /** Waits for the uploads, up to their time limit or `giveUp`. */
  async finish(): Promise<void> {
    const { signal } = this.impatience;
    await Promise.race([this.uploads.settle(), delay(this.settings.uploadTimeout, 0, { signal }).catch(() => {})]);
    this.abandoned = this.uploads.backlog.responses;
    this.hasTimedOut = !signal.aborted;
    this.giveUp();
  }

  giveUp(): void {
    this.impatience.abort();
  }
}
