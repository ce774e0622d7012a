import { BusyMap } from '../../collections/busy-map';
import { codeOf, Problem } from '../../http/problem';
import { storability } from '../../policy/caching/storability';
import { isHeadOnly, mayRecord } from '../../policy/caching/offline';
import { hasContent, type ResponseHead } from '../../policy/caching/response';
import type { NotStoredReason } from '../../policy/decision';
import { afterRefusal, mayUpdate } from '../../policy/sharing/audience';
import type { CacheRequest } from '../contract';
import {
  changingAll,
  emptyEntry,
  type EntryFilter,
  expired,
  expiring,
  matchesFilter,
  refreshing,
  removingVariant,
} from '../entry';
import type { Body } from '../store/bodies/body';
import { Download, type DownloadParts } from './download';
import { Variant } from '../variant';

/** A body file is gone or does not hold what its record says. */
export class BodyLost extends Error {
  constructor() {
    super('The stored body is missing or damaged.');
  }
}

/** The bodies in use in this process, by cache key. Everyone who reads or fills a body shares one Download. */
export class Downloads {
  /** Is told of each body that has become complete and is kept. */
  onStored: ((key: string, variant: Variant) => void) | undefined;
  /** Is told of each download that has ended and is not kept. */
  onDropped: ((variant: Variant) => void) | undefined;
  private readonly byKey = new BusyMap<string, Download[]>();
  private readonly opening = new Map<string, Promise<void>>();

  constructor(private readonly parts: DownloadParts) {}

  all(): Download[] {
    return this.byKey.values().flat();
  }

  has(key: string): boolean {
    return this.byKey.has(key);
  }

  isFilling(key: string): boolean {
    return (
      Boolean(this.arriving(key)?.length) || (this.byKey.get(key)?.some(({ fetches }) => fetches.size > 0) ?? false)
    );
  }

  /** The variants that are arriving, which the store may not know of yet. */
  arriving(key: string): Variant[] | undefined {
    const downloads = this.byKey.size === 0 ? undefined : this.byKey.get(key);
    return downloads?.flatMap(({ hasDownloaded, recorder }) =>
      hasDownloaded && !recorder.isDropped && !recorder.variant.isComplete ? [recorder.variant] : [],
    );
  }

  find(key: string, variant: Variant): Download | undefined {
    return this.byKey.get(key)?.find(({ body, recorder }) => body.id === variant.record.body.id && !recorder.isDropped);
  }

  /** Why a response cannot go into the store, by the protocol or by the store's own limits. */
  refusalToStore(request: CacheRequest, head: ResponseHead): NotStoredReason | undefined {
    const verdict = storability(request, head);
    if (!verdict.store) return verdict.reason;
    if ((head.fullLength ?? 0) > this.parts.settings().maxObjectSize) return 'too-large';
    if (request.sha256 !== undefined && (head.status !== 200 || head.fields.has('content-encoding')))
      return 'unverifiable';
    if (this.parts.store.isReadOnly) return 'read-only';
    return this.parts.store.accepts ? undefined : 'store-failing';
  }

  /** Whether a response that was refused for this reason can be kept for offline use. */
  canRecord(request: CacheRequest, head: ResponseHead, refusal: NotStoredReason): boolean {
    const fits = isHeadOnly(request, head) || (head.fullLength ?? 0) <= this.parts.settings().maxObjectSize;
    return fits && this.parts.store.accepts && mayRecord(request, head, refusal);
  }

  /** Makes a place for a response whose body is about to arrive. */
  begin(request: CacheRequest, head: ResponseHead, requestedAt: number, isOfflineOnly: boolean = false): Download {
    const body = this.parts.store.createBody(request.key);
    const variant = Variant.from(request, head, requestedAt, body.id, isOfflineOnly);
    // The digest is the file's, and not that of a 404 in its place.
    return this.beginAs(head.status === 200 ? request : { ...request, sha256: undefined }, variant, body);
  }

  /** Keeps an answer for offline use, without whatever body it has. */
  recordHead(request: CacheRequest, head: ResponseHead, requestedAt: number): void {
    const { id } = this.parts.store.createBody(request.key);
    const bare = hasContent(request.method, head.status)
      ? head.withFields(head.fields.with('Content-Length', '0'))
      : head;
    const body = { id, place: 'row', size: 0, complete: true, crc: 0 } as const;
    const variant = Variant.from(request, bare, requestedAt, id, true).withBody(body, undefined, Buffer.alloc(0));
    this.parts.store.add(request.key, variant);
  }

  /** An older response that it replaces is still delivered to its readers, but not stored. */
  beginAs({ key, sha256 }: CacheRequest, variant: Variant, body: Body): Download {
    for (const { recorder } of this.byKey.get(key) ?? []) {
      if (!recorder.variant.isComplete && variant.competesWith(recorder.variant)) recorder.drop();
    }
    return this.add(new Download(this.parts, key, variant, body, { isStored: false, sha256, onClose: this.close }));
  }

  /** Holds the download of a stored variant, opening its file if need be. */
  async hold(key: string, variant: Variant): Promise<{ download: Download; release: () => void }> {
    const id = `${variant.record.body.id} ${key}`;
    let download = this.find(key, variant);
    while (!download && this.opening.has(id)) {
      await this.opening.get(id);
      download = this.find(key, variant);
    }
    if (!download) {
      const opened = this.openBody(key, variant).finally(() => this.opening.delete(id));
      const added = opened.then((body) =>
        this.add(new Download(this.parts, key, variant, body, { isStored: true, onClose: this.close })),
      );
      this.opening.set(
        id,
        added.then(
          () => {},
          () => {},
        ),
      );
      download = await added;
    }
    return { download, release: download.hold() };
  }

  async openBody(key: string, variant: Variant): Promise<Body> {
    if (variant.record.body.place === 'row') throw new BodyLost();
    const { store } = this.parts;
    const body = await store.openBody(key, variant).catch((error) => {
      throw codeOf(error) === 'ENOENT' ? new BodyLost() : error;
    });
    if (!variant.isComplete || body.nextMissing(0) === variant.head.contentLength) return body;
    await body.close();
    throw new BodyLost();
  }

  /** Gives a variant newer fields, in the store and in its download. */
  refresh(key: string, variant: Variant): void {
    const download = this.find(key, variant);
    // Variants with identical content share a body, and so a download.
    if (download?.recorder.variant.record.lineage === variant.record.lineage) download.recorder.update(variant);
    else this.parts.store.edit(key, refreshing(variant));
  }

  /** Changes the variants of a key as they are now, in the store and in their downloads. */
  change(key: string, change: (variant: Variant) => Variant): void {
    for (const { recorder } of this.byKey.get(key) ?? []) recorder.variant = change(recorder.variant);
    this.parts.store.edit(key, changingAll(change));
  }

  /** The origin has confirmed a variant, whose audience may have changed since it was looked up. */
  update(request: CacheRequest, { record: { lineage } }: Variant, answer: ResponseHead, requestedAt: number): void {
    this.change(request.key, (variant) =>
      variant.record.lineage === lineage && mayUpdate(request, variant)
        ? variant.updatedBy(request, answer, requestedAt)
        : variant,
    );
  }

  /** The same for a request that the origin has refused. */
  refuse(request: CacheRequest, { record: { lineage } }: Variant): void {
    this.change(request.key, (variant) => {
      const audience = variant.record.lineage === lineage && afterRefusal(request, variant);
      return audience ? new Variant({ ...variant.record, ...audience }, variant.bytes) : variant;
    });
  }

  remove(key: string, variant: Variant): void {
    this.find(key, variant)?.recorder.drop();
    this.parts.store.edit(key, removingVariant(variant));
  }

  expire(key: string): void {
    this.markStale((other) => other === key);
    this.parts.store.edit(key, expiring);
  }

  /** For the responses that are arriving, which the store may not know of yet. */
  markStale(covers: (key: string) => boolean): void {
    for (const { key, recorder } of this.all()) if (covers(key)) recorder.variant = expired(recorder.variant);
  }

  private readonly close = (download: Download): void => {
    const { key, body, recorder, hasDownloaded } = download;
    const siblings = this.byKey.get(key);
    if (!siblings?.includes(download)) return;
    if (siblings.length === 1) this.byKey.delete(key);
    else siblings.splice(siblings.indexOf(download), 1);
    if (recorder.isDropped) this.onDropped?.(recorder.variant);
    if (!body.isOnDisk) return;
    if (hasDownloaded) this.parts.store.releaseBody(key, body, recorder.isStored);
    else void body.close();
  };

  purged(filter: EntryFilter, requestedBy: number): void {
    for (const download of 'url' in filter ? (this.byKey.get(filter.url) ?? []) : this.all()) {
      const { key, recorder } = download;
      const isCovered = matchesFilter(filter, key, { ...emptyEntry(key), variants: [recorder.variant] });
      if (!isCovered || recorder.variant.record.requestedAt > requestedBy) continue;
      // What is complete and stored is the purge's own business: it may only be marking it stale.
      if (recorder.variant.isComplete) recorder.isDropped = true;
      else download.drop('purged');
    }
  }

  /** Resolves when every body that has stopped growing has reached the store. */
  async settle(): Promise<void> {
    await Promise.all(this.all().flatMap((download) => download.settled ?? []));
  }

  async cancelAll(): Promise<void> {
    for (const download of this.all())
      download.cancel(new Problem('http_response_incomplete', 'The cache is closing.'));
    await this.settle();
  }

  private add(download: Download): Download {
    download.recorder.onStored = this.onStored;
    const siblings = this.byKey.get(download.key);
    if (siblings) siblings.unshift(download);
    else this.byKey.set(download.key, [download]);
    return download;
  }
}
