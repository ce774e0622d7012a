import { setTimeout as delay } from 'node:timers/promises';
import { Valve } from '../../../copier/valve';
import type { CacheRequest } from '../../contract';
import type { Download } from '../../downloads/download';
import { CHUNK_SIZE, type RedisEntries } from './entries';

/** How often a chunk that another node has yet to add is asked for, in milliseconds. */
const POLL_EVERY = 20;

/**
 * Fills a download from chunks in Redis, waiting for those that are still to come. `giveUp` is asked about each one
 * that is missing. If it says so, the download just stops, and the download gets the rest from the origin.
 */
export async function follow(
  download: Download,
  request: CacheRequest,
  shared: RedisEntries,
  lineage: string,
  first: Buffer | undefined,
  giveUp: (offset: number) => Promise<boolean>,
): Promise<void> {
  const valve = new Valve();
  const fetch = download.adopt(download.recorder.variant.head, valve);
  const { end } = fetch.range;
  try {
    for (let bytes = first; fetch.position < end && !valve.isShut; bytes = undefined) {
      const offset = fetch.position;
      bytes ??= await shared.chunk(lineage, offset / CHUNK_SIZE);
      if (valve.isShut) return;
      if (bytes?.length === Math.min(CHUNK_SIZE, end - offset)) fetch.chunk(bytes);
      else if (await giveUp(offset)) return;
      else await delay(POLL_EVERY);
      if (fetch.position < end) await valve.opened;
    }
    if (fetch.position === end) fetch.done();
  } catch {
    // Redis is down, which is the same to the download as a chunk that is gone.
  } finally {
    // No reader may ask for a part of a body with a digest. From here it still comes in order, and so can be checked.
    const isUnfinished = fetch.position < end && !valve.isShut;
    if (isUnfinished && request.sha256 !== undefined && download.gaps.canResumeFor(request))
      download.gaps.fetch(fetch.remaining, request);
    fetch.stop();
  }
}
