import { Valve } from '../../../copier/valve';
import type { ByteRange } from '../../../http/range-set';
import { resolveRanges } from '../../../http/ranges';
import { reuse } from '../../../policy/caching/reuse';
import { hasValidator } from '../../../policy/caching/validation';
import type { CacheRequest } from '../../contract';
import type { Download } from '../../downloads/download';
import type { RangeFetch } from '../../downloads/range-fetch';
import { isProtocolKey } from '../../protocol-key';
import type { Variant } from '../../variant';
import type { LocalCache } from '../tiers';
import { type Bodies, inBlocks } from './bodies';
import { bodyShape, type BucketBody } from './format';
import { restFromOrigin } from './rest-from-origin';

/** A download takes no more at once, so that it can hold back its source in time. */
const CHUNK = 256 * 1024;

export interface Offer {
  readonly variant: Variant;
  readonly body: BucketBody;
  /** What this process has of the same download, in part. */
  readonly partial: Variant | undefined;
  /** Asked at the last moment, because a purge may have come meanwhile. */
  mayTake(): boolean | Promise<boolean>;
}

/** Brings bodies from the bucket into this process's store. */
export class Imports {
  constructor(
    private readonly local: LocalCache,
    private readonly bodies: Bodies,
  ) {}

  /** Resolves to whether the response is now stored or arriving here. Nothing begins before its first bytes are good. */
  async take(request: CacheRequest, offer: Offer): Promise<boolean> {
    const { store, settings } = this.local;
    const { body, partial } = offer;
    if (body.size > settings().maxObjectSize || !store.accepts) return false;
    if (!bodyShape.safeParse(body).success || (request.sha256 ?? body.sha256) !== body.sha256) return false;
    return (partial ? this.extend(request, offer, partial) : this.begin(request, offer)).catch(() => false);
  }

  private async begin(request: CacheRequest, { variant, body, mayTake }: Offer): Promise<boolean> {
    const { store, downloads, clock } = this.local;
    const range = inBlocks(body, rangesOf(request, variant)[0]!);
    const isWhole = range.end - range.start === body.size;
    const blocks = await started(this.bodies.read(body, range));
    if (!(await mayTake())) return false;
    if (downloads.arriving(request.key)?.some(({ record }) => record.lineage === variant.record.lineage)) return true;
    const place = store.createBody(request.key);
    const download = downloads.beginAs(
      { ...request, sha256: isWhole ? body.sha256 : undefined },
      variant.withBody({ id: place.id, place: 'file', size: 0, complete: false }, body.size),
      place,
    );
    // No origin could stand in for a bucket that fails half way, so such a body is fetched before a client gets any.
    const isIrreplaceable =
      request.head.control.onlyIfCached ||
      (request.sha256 === undefined && (isProtocolKey(request.key) || !hasValidator(variant.head)));
    // It has no reader while the origin is asked about it.
    const isAwaited = request.head.isPlain && reuse(request, variant, clock()).reason === 'fresh';
    download.isUnattended = isIrreplaceable || (!isAwaited && (isWhole || range.end - range.start <= 4 * CHUNK));
    download.isFromSharedTier = true;
    if (!isWhole) this.supplyGaps(download, body);
    const release = download.hold();
    const { fetch, filled } = this.fill(download, request, body, range, blocks);
    // A short one too: the sharing rule asks more of a body that is not complete.
    if (isIrreplaceable || body.size <= 4 * CHUNK) {
      await filled;
      if (fetch.position < range.end) download.recorder.drop();
      await download.settled;
    }
    // Held until the requests that are waiting for this have looked again.
    setImmediate(release);
    return !download.recorder.isDropped;
  }

  private async extend(request: CacheRequest, { body, mayTake }: Offer, partial: Variant): Promise<boolean> {
    const { download, release } = await this.local.downloads.hold(request.key, partial);
    try {
      const gap = download.gaps.firstIn(rangesOf(request, partial));
      if (!gap) return false;
      const range = inBlocks(body, { ...gap, end: Math.min(gap.end, download.body.held.nextPresent(gap.start)) });
      const blocks = await started(this.bodies.read(body, range));
      if (!(await mayTake())) return false;
      this.supplyGaps(download, body);
      this.fill(download, request, body, range, blocks);
      return true;
    } finally {
      setImmediate(release);
    }
  }

  private supplyGaps(download: Download, body: BucketBody): void {
    download.isFromSharedTier = true;
    download.gaps.fill = (gap, request) =>
      this.fill(download, request, body, gap, this.bodies.read(body, inBlocks(body, gap))).fetch;
  }

  /** `blocks` are those that hold the range. */
  private fill(
    download: Download,
    request: CacheRequest,
    body: BucketBody,
    range: ByteRange,
    blocks: AsyncIterable<Buffer>,
  ): { fetch: RangeFetch; filled: Promise<void> } {
    const valve = new Valve();
    const fetch = download.adoptRange(range, valve);
    const { start, end } = inBlocks(body, range);
    let offset = start;
    const copy = async (source: AsyncIterable<Buffer>): Promise<void> => {
      for await (const bytes of source) {
        const until = Math.min(offset + bytes.length, range.end);
        while (fetch.position < until && !valve.isShut) {
          fetch.chunk(bytes.subarray(fetch.position - offset, Math.min(fetch.position + CHUNK, until) - offset));
          if (fetch.position < range.end) await valve.opened;
        }
        if (valve.isShut) return;
        offset += bytes.length;
      }
      fetch.done();
    };
    const filled = copy(blocks)
      .catch(async () => {
        download.gaps.fill = undefined;
        if (download.readerCount > 0 && !request.head.control.onlyIfCached)
          await copy(restFromOrigin(this.local.upstream, request, body, { start: offset, end }));
      })
      .catch(() => {})
      .finally(() => fetch.stop());
    return { fetch, filled };
  }
}

/** Bytes under a digest are kept only if all of them can be checked against it. */
function rangesOf({ head: { ranges }, sha256 }: CacheRequest, { head }: Variant): ByteRange[] {
  const size = head.contentLength!;
  const asked = ranges && head.status === 200 && sha256 === undefined ? resolveRanges(ranges, size) : [];
  return asked.length > 0 ? asked : [{ start: 0, end: size }];
}

/** Resolves once the first of them has come. */
async function started(blocks: AsyncGenerator<Buffer>): Promise<AsyncIterable<Buffer>> {
  const first = await blocks.next();
  return (async function* (): AsyncGenerator<Buffer> {
    if (!first.done) yield first.value;
    yield* blocks;
  })();
}
