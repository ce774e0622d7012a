import type { EntryPage } from '../../admin/shapes';
import { withScope } from '../harness/scope';
import { sum } from '../harness/statistics';
import { diskUse } from '../harness/usage';
import { Client } from '../load/client';
import { GeneratedOrigin } from '../origins/generated';
import { type Ngcache, startNgcache } from '../proxies/ngcache';

const REQUESTS_PER_SAMPLE = 50;

interface Replay {
  /** For each request, whether the origin was spared it. */
  hits: boolean[];
  /** The bodies in the store at the end: what is left of `maxSize` after indexes and the write-ahead log. */
  usableBytes: number;
  peakDirectoryBytes: number;
}

/** Sends the trace through the real proxy one request at a time, so that the store sees the order that LRU does. */
export function replay(trace: readonly string[], maxSize: number, nodeOptions: readonly string[]): Promise<Replay> {
  return withScope(async (scope) => {
    const origin = await GeneratedOrigin.start(scope);
    const proxy = await startNgcache(scope, { config: { cache: { maxSize, memorySize: 0 } }, nodeOptions });
    const client = new Client(scope, { proxyPort: proxy.port, originPort: origin.port });
    const hits: boolean[] = [];
    const sizes: Promise<number>[] = [];
    for (const path of trace) {
      const before = await origin.requests();
      await client.get(path);
      hits.push((await origin.requests()) === before);
      // Not awaited: a pause would give eviction time to catch up.
      if (hits.length % REQUESTS_PER_SAMPLE === 0) sizes.push(diskUse(proxy.cacheDirectory, proxy.child.pid));
    }
    sizes.push(diskUse(proxy.cacheDirectory, proxy.child.pid));
    return { hits, usableBytes: await bodyBytes(proxy), peakDirectoryBytes: Math.max(...(await Promise.all(sizes))) };
  });
}

async function bodyBytes(proxy: Ngcache): Promise<number> {
  let bytes = 0;
  for (let cursor: string | null = ''; cursor !== null;) {
    const page: EntryPage = await proxy.api(`/api/entries?limit=1000${cursor && `&cursor=${cursor}`}`);
    bytes += sum(page.entries.map(({ size }) => size));
    cursor = page.next;
  }
  return bytes;
}
