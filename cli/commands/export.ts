import { open, rename, rm } from 'node:fs/promises';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { readBody } from '../../cache/downloads/bodies';
import { BodyLost } from '../../cache/downloads/downloads';
import { lockedIn } from '../../cache/protocol-key';
import type { Variant } from '../../cache/variant';
import { redactUrl } from '../../policy/sharing/redaction';
import { messageOf } from '../../http/problem';
import { formatSize } from '../../config/quantities';
import { originLifetime } from '../../policy/caching/freshness';
import type { Ruling } from '../../policy/rules/ruling';
import { isEveryones } from '../../policy/sharing/audience';
import { parseTarget } from '../../http/target';
import type { Engine } from '../../proxy/engine';
import { withStore } from '../api';
import { Tally } from '../archive-tally';
import type { Mark } from '../../cache/archive/capture';
import { exchangeRecords, infoRecord, type WarcRecord } from '../../cache/archive/warc-writer';
import type { ConfigSources } from '../../config/sources';
import { everyEntry } from '../../cache/store/every-entry';
import { type JsonOption, Progress, report, warn } from '../output';
import { ConfigError } from '../../config/validate';
import { contentsOf, type Locked } from '../../protocols/lock/contents';
import { readLock } from '../run/lock-file';

type Filter = Parameters<typeof everyEntry>[1];

type ExportOptions = JsonOption & Filter & { readonly lock?: string };

/** `ngcache export`. The file appears only once it is whole. */
export async function exportCache(sources: ConfigSources, path: string, options: ExportOptions): Promise<void> {
  const { prefix, host, tag } = options;
  if (options.lock !== undefined && (prefix ?? host ?? tag) !== undefined)
    throw new ConfigError('Give --lock or a filter, not both.');
  const lock = options.lock === undefined ? undefined : await readLock(options.lock);
  const missing: string[] = [];
  const draft = `${path}.${process.pid}.part`;
  try {
    const tally = await withStore(sources, false, (engine) => {
      const responses = lock
        ? contentsOf(engine.cache, lock, (url) => missing.push(url))
        : everyResponse(engine, { prefix, host: host?.toLowerCase(), tag });
      return write(engine, responses, draft, !path.endsWith('.warc'));
    });
    await rename(draft, path);
    for (const url of missing) {
      tally.count('not in the cache', 0);
      warn(`the locked version is not in the cache: ${url}`);
      process.exitCode = 1;
    }
    report(options, tally.toJson('exported'), () => tally.toLines('Exported'));
  } finally {
    await rm(draft, { force: true });
  }
}

async function* everyResponse({ cache }: Engine, filter: Filter): AsyncGenerator<Locked> {
  for await (const { key: from, variants } of everyEntry(cache.store, filter)) {
    const { url: key = from, name: lockedAs } = lockedIn(from) ?? {};
    // A lock's copy of the current version would be written twice.
    const current = lockedAs ? (await cache.store.load(key))?.variants.map(({ record }) => record.lineage) : [];
    for (const variant of variants.toReversed())
      if (!current?.includes(variant.record.lineage)) yield { key, from, variant, lockedAs };
  }
}

async function write(
  { cache, clock, config }: Engine,
  responses: AsyncIterable<Locked>,
  path: string,
  compresses: boolean,
): Promise<Tally> {
  const file = await open(path, 'ax').catch((error) =>
    Promise.reject(new Error(`The archive cannot be written: ${messageOf(error)}`)),
  );
  const tally = new Tally();
  const progress = new Progress();
  let length = 0;
  const append = async (chunks: AsyncIterable<Buffer>): Promise<void> => {
    for await (const chunk of chunks) {
      await file.appendFile(chunk);
      length += chunk.length;
    }
  };
  // Each record is a gzip member of its own, so that other tools can seek to it.
  const add = (record: WarcRecord): Promise<void> =>
    compresses ? pipeline(record, createGzip({ level: 1, chunkSize: 256 * 1024 }), append) : append(record());
  try {
    await add(infoRecord(clock()));
    for await (const { key, from = key, variant, lockedAs } of responses) {
      const start = length;
      let skipped = reasonToLeaveOut(key, variant, config.rulebook.route('GET', parseTarget(key)).ruling);
      try {
        const body = readBody(cache.downloads, from, variant);
        for (const record of skipped ? [] : exchangeRecords(key, variant, marksOf(variant), body, lockedAs))
          await add(record);
      } catch (error) {
        if (!(error instanceof BodyLost)) throw error;
        await file.truncate((length = start));
        skipped = 'damaged';
      }
      tally.count(skipped, variant.record.body.size);
      progress.show(() => [`${tally.responses} responses, ${formatSize(length)} written`]);
    }
    await file.sync();
    return tally;
  } finally {
    progress.clear();
    await file.close();
  }
}

/** An archive cannot say whose a response is, so it gets only those that are everyone's. */
function reasonToLeaveOut(key: string, variant: Variant, ruling: Ruling): string | undefined {
  if (!variant.isComplete) return 'partial';
  // A servlet writes its session into the path of a redirect, after a semicolon.
  const urls = [key, ...variant.head.fields.all('location').map((url) => url.replaceAll(';', '?'))];
  if (urls.some((url) => redactUrl(url) !== url)) return 'credentials';
  if (!isEveryones(variant, ruling)) return variant.record.credentials ? 'credentials' : 'stored by an older release';
  // A page may be made for the session that it starts. A CDN sets its cookie on redirects and errors too.
  return mayBePersonal(variant) && variant.head.status < 300 ? 'sets a cookie' : undefined;
}

function marksOf(variant: Variant): Mark[] {
  const marks: Mark[] = variant.record.expired ? ['stale'] : [];
  // Without its cookie, a response would get a guessed lifetime.
  return variant.record.offlineOnly || mayBePersonal(variant) ? [...marks, 'offline-only'] : marks;
}

/** It set a cookie, and the origin gave it no lifetime. */
function mayBePersonal({ record, head }: Variant): boolean {
  const { seconds, source } = originLifetime(head);
  return record.cookieOwner !== undefined && (seconds === 0 || source === 'heuristic');
}
