import type { StatsView } from '../../admin/shapes';
import { BodyLost } from '../../cache/downloads/downloads';
import { readBody } from '../../cache/downloads/bodies';
import { formatSize } from '../../config/quantities';
import { ConfigError } from '../../config/validate';
import { type Api, findProxy, localApi, type Query, withEngine, withStore } from '../api';
import { type ConfigSources, loadSettings } from '../../config/sources';
import { everyEntry } from '../../cache/store/every-entry';
import { counted, type JsonOption, prefixHint, Progress, report } from '../output';

/** `ngcache purge` */
export async function purge(
  sources: ConfigSources,
  url: string | undefined,
  options: JsonOption & Query,
): Promise<void> {
  const { prefix, host, tag, all, soft } = options;
  if ([url, prefix, host, tag, all].filter(Boolean).length !== 1) {
    throw new ConfigError('Say what to purge with exactly one of: a URL, --prefix, --host, --tag, --all.');
  }
  const settings = await loadSettings(sources);
  const { bucket, bucketReadOnly, redis, offline } = settings.cache;
  const isShared = bucket && !bucketReadOnly && !redis && !offline;
  const through = (api: Api): Promise<{ purged: number }> =>
    api.call('DELETE', '/api/entries', { url, prefix, host, tag, all, soft });
  const byItself = (): Promise<{ purged: number }> =>
    withEngine(settings, false, (engine) => through(localApi(engine)));
  const running = await findProxy(settings);
  const answer = await (running ? through(running) : byItself());
  // A running proxy goes by its own settings, which need not name this bucket.
  if (running && isShared && !purgesBucket(running.stats, bucket)) await byItself();
  report(options, answer, ({ purged }) => [
    `${soft ? 'Marked stale' : 'Purged'}: ${counted(purged, 'entry', 'entries')}${purged === 0 ? prefixHint(prefix) : ''}`,
    ...(isShared ? ['What matches in the bucket is not counted.'] : []),
  ]);
}

function purgesBucket({ bucket, fleet, offline }: StatsView, url: string): boolean {
  return bucket?.url === url && !bucket.readOnly && !fleet && !offline;
}

/** `ngcache verify`: reads every stored byte against its checksum. */
export async function verify(sources: ConfigSources, options: JsonOption & { dryRun?: boolean }): Promise<void> {
  const result = { entries: 0, bytes: 0, damaged: [] as string[], database: [] as string[] };
  const progress = new Progress();
  let removes = !options.dryRun;
  await withStore(sources, false, async ({ cache }) => {
    removes &&= !cache.store.isReadOnly;
    result.database = await cache.store.checkIntegrity();
    for await (const { key, variants } of everyEntry(cache.store, {})) {
      result.entries++;
      for (const variant of variants) {
        try {
          for await (const bytes of readBody(cache.downloads, key, variant)) result.bytes += bytes.length;
        } catch (error) {
          if (!(error instanceof BodyLost)) throw error;
          // A running proxy may have evicted or replaced it since it was listed.
          const current = await cache.store.load(key);
          if (!current?.variants.some(({ record }) => record.body.id === variant.record.body.id)) continue;
          result.damaged.push(key);
          if (removes) cache.store.discardDamaged(key, variant);
        }
      }
      progress.show(() => [`${result.entries} entries, ${formatSize(result.bytes)} checked`]);
    }
    await cache.store.flush();
  }).finally(() => progress.clear());
  report(options, result, ({ entries, bytes, damaged, database }) => [
    ...database.map((problem) => `database: ${problem}`),
    ...damaged.map((url) => `${removes ? 'damaged, removed' : 'damaged'}: ${url}`),
    `Checked ${counted(entries, 'entry', 'entries')}, ${formatSize(bytes)}: ${damaged.length} damaged`,
  ]);
  if (result.damaged.length + result.database.length > 0) process.exitCode = 1;
}
