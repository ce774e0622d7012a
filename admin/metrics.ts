import { Counter, Gauge, Registry } from 'prom-client';
import type { Usage } from '../cache/store/eviction';
import type { Totals } from '../proxy/activity/stats';
import type { Settings } from '../config/schema';
import type { Overall } from './reports';

/** Prometheus text. Labels come from closed sets, never from hosts or URLs. */
export async function metricsText(
  overall: Overall,
  usage: Usage,
  { cache: { maxSize, offline, redis, bucket } }: Settings,
): Promise<{ type: string; text: string }> {
  const registers = [new Registry()];
  const counter = (name: string, help: string, value: number): void =>
    new Counter({ name: `ngcache_${name}_total`, help, registers }).inc(value);
  const gauge = (name: string, help: string, value: number | boolean): void =>
    new Gauge({ name: `ngcache_${name}`, help, registers }).set(Number(value));
  const labelled = (
    name: string,
    help: string,
    label: string,
    rows: Record<string, Totals>,
    figure: keyof Totals,
  ): void => {
    const metric = new Counter({ name: `ngcache_${name}_total`, help, labelNames: [label], registers });
    for (const [value, totals] of Object.entries(rows)) metric.inc({ [label]: value }, totals[figure]);
  };

  labelled('requests', 'Requests, by what the cache did.', 'result', overall.byResult, 'requests');
  labelled('response_bytes', 'Body bytes sent to clients.', 'result', overall.byResult, 'bytes');
  labelled('misses', 'Requests that the cache did not answer, by cause.', 'reason', overall.byReason, 'requests');
  labelled('miss_bytes', 'Body bytes that the cache did not supply, by cause.', 'reason', overall.byReason, 'bytes');
  counter('saved_requests', 'Requests whose body cost the origin nothing.', overall.saved.requests);
  counter('saved_bytes', 'Body bytes that cost the origin nothing.', overall.saved.bytes);
  counter('origin_requests', 'Requests sent to origins.', overall.originRequests);
  counter('prefetches_used', 'Prefetches that a client then asked for.', overall.prefetch.used);
  counter('prefetches_wasted', 'Prefetches that no client could use.', overall.prefetch.wasted);
  counter('evictions', 'Entries removed to make room.', overall.evictions);
  counter('cpu_seconds', 'CPU time of all processes.', overall.cpuSeconds);
  gauge('resident_memory_bytes', 'Resident memory of all processes.', overall.residentBytes);
  gauge('connections', 'Open client connections.', overall.connections);
  gauge('transfers', 'Downloads into the cache in progress.', overall.transfers);
  gauge('entries', 'URLs in the store.', usage.entries);
  gauge('store_bytes', 'Size of the store.', usage.bytes);
  gauge('store_max_bytes', 'cache.maxSize', maxSize);
  gauge('store_up', '0 while the store is failing.', overall.storeFailure === undefined);
  gauge('memory_entries', 'URLs in the memory tier.', overall.memoryEntries);
  gauge('memory_bytes', 'Size of the memory tier.', overall.memoryBytes);
  gauge('offline', '1 while offline.', offline);
  if (redis) {
    gauge('redis_up', '0 while Redis is down, frozen or full.', overall.redisFailure === undefined);
    counter('redis_imported', 'Responses taken from Redis.', overall.fleet.imported);
    counter('redis_published', 'Responses given to Redis.', overall.fleet.published);
  }
  if (bucket) {
    gauge('bucket_up', '0 while the bucket is down, slow or refusing.', overall.bucketFailure === undefined);
    gauge('bucket_uploads', 'Uploads that are waiting or under way.', overall.uploads);
    counter('bucket_imported', 'Responses taken from the bucket.', overall.bucket.imported);
    counter('bucket_published', 'Responses given to the bucket.', overall.bucket.published);
    counter('bucket_read_bytes', 'Bytes read from the bucket.', overall.bucket.bytesRead);
    counter('bucket_written_bytes', 'Bytes written to the bucket.', overall.bucket.bytesWritten);
  }
  return { type: registers[0]!.contentType, text: await registers[0]!.metrics() };
}
