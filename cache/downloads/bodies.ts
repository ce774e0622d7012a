import { Valve } from '../../copier/valve';
import type { NotStoredReason } from '../../policy/decision';
import type { ResponseHead } from '../../policy/caching/response';
import type { CacheRequest } from '../contract';
import type { Download } from './download';
import { BodyLost, type Downloads } from './downloads';
import type { Variant } from '../variant';

/** The bytes that a variant holds, in order and checked. Throws BodyLost at the first that are damaged. */
export async function* readBody(downloads: Downloads, key: string, variant: Variant): AsyncGenerator<Buffer> {
  if (variant.bytes && variant.record.body.place === 'row') return yield variant.bytes;
  const body = await downloads.openBody(key, variant);
  try {
    for (const { start, end } of [...body.held.ranges]) {
      for (let offset = start; offset < end;) {
        const bytes = await body.read(offset);
        if (!bytes) throw new BodyLost();
        offset += bytes.length;
        yield bytes;
      }
    }
  } finally {
    await body.close();
  }
}

/** Stores a response that comes from elsewhere than an origin. If `chunks` throws, nothing of it is kept. */
export async function storeBody(
  downloads: Downloads,
  request: CacheRequest,
  head: ResponseHead,
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  isOfflineOnly: boolean,
): Promise<NotStoredReason | undefined> {
  return fill(downloads.begin(request, head, head.receivedAt, isOfflineOnly), head, chunks);
}

/** Gives a download that has just begun all of its body. */
export async function fill(
  download: Download,
  head: ResponseHead,
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
): Promise<NotStoredReason | undefined> {
  const release = download.hold();
  let dropped: NotStoredReason | undefined;
  const valve = new Valve();
  const fetch = download.adopt(head, valve);
  download.onDropped = (reason) => (dropped = reason);
  try {
    for await (const bytes of chunks) {
      fetch.chunk(bytes);
      if (dropped) break;
      await valve.opened;
    }
    if (!dropped) fetch.done();
    if (fetch.failure) throw fetch.failure;
  } catch (error) {
    download.recorder.drop();
    throw error;
  } finally {
    fetch.stop();
    release();
    await download.settled;
  }
  return dropped;
}
