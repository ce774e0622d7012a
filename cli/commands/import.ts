import { open } from 'node:fs/promises';
import { pipeline, type Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { createGunzip } from 'node:zlib';
import { storeBody } from '../../cache/downloads/bodies';
import type { Edit } from '../../cache/entry';
import { digestIn, isProtocolKey, lockedKey } from '../../cache/protocol-key';
import { keepAs } from '../../cache/locked-copies';
import type { Store } from '../../cache/store/store';
import { Variant } from '../../cache/variant';
import { isHeadOnly } from '../../policy/caching/offline';
import { Ruling } from '../../policy/rules/ruling';
import { isCredential } from '../../policy/sharing/credentials';
import { messageOf, Problem } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import { ResponseHead } from '../../policy/caching/response';
import { typedTarget } from '../../http/target';
import type { Engine } from '../../proxy/engine';
import { decodeText } from '../../config/text-file';
import { ConfigError } from '../../config/validate';
import { withStore } from '../api';
import type { Capture, Skipped } from '../../cache/archive/capture';
import { readHar } from '../../cache/archive/har-reader';
import { Tally } from '../archive-tally';
import { BadRecord, readWarc } from '../../cache/archive/warc-reader';
import type { ConfigSources } from '../../config/sources';
import { type JsonOption, Progress, report, warn } from '../output';

/** A HAR file is one JSON document, which has to fit in a string. */
const LARGEST_HAR = 500 * 1024 * 1024;
const RECORDS_PER_FLUSH = 100;

/** `ngcache import`. What was read before a fault in the file stays imported. */
export async function importCache(sources: ConfigSources, path: string, options: JsonOption): Promise<void> {
  const file = await open(path).catch((error) =>
    Promise.reject(new ConfigError(`${path}: cannot be read: ${messageOf(error)}`)),
  );
  const tally = new Tally();
  const progress = new Progress();
  await withStore(sources, true, async (engine) => {
    engine.cache.store.requireWritable();
    const { importSize, headSize } = engine.config.settings.limits;
    try {
      const { buffer: magic } = await file.read(Buffer.alloc(2), 0, 2, 0);
      const raw = file.createReadStream({ start: 0 });
      const stream =
        magic.readUInt16BE() === 0x1f8b ? pipeline(raw, createGunzip({ chunkSize: 256 * 1024 }), () => {}) : raw;
      const isWarc = (await peek(stream)).startsWith('WARC/');
      const chunks = limited(stream, isWarc ? importSize : Math.min(importSize, LARGEST_HAR));
      for await (const item of isWarc ? readWarc(chunks, headSize) : harIn(await buffer(chunks), path)) {
        await take(engine, item, isWarc, tally);
        if (tally.responses % RECORDS_PER_FLUSH === 0) await engine.cache.store.flush();
        progress.show(() => tally.toLines('Imported'));
      }
    } catch (error) {
      progress.clear();
      warn(`${path}: stopped after ${tally.responses} responses: ${messageOf(error)}`);
      process.exitCode = 1;
    }
    await engine.cache.settle();
  }).finally(() => file.close());
  progress.clear();
  report(options, tally.toJson('imported'), () => tally.toLines('Imported'));
}

async function take(engine: Engine, item: Capture | Skipped, isWarc: boolean, tally: Tally): Promise<void> {
  if ('skipped' in item) return tally.count(item.skipped, 0);
  let bytes = 0;
  async function* counting({ body, response }: Capture): AsyncGenerator<Buffer> {
    for await (const chunk of body) {
      bytes += chunk.length;
      if (bytes > (response.contentLength ?? Infinity)) throw new BadRecord('malformed');
      yield chunk;
    }
  }
  try {
    tally.count(await store(engine, { ...item, body: counting(item) }, isWarc), bytes);
  } catch (error) {
    if (!(error instanceof BadRecord || error instanceof Problem)) throw error;
    tally.count(error instanceof BadRecord ? error.message : 'malformed', 0);
  }
}

/** Applies the same rules as to a response from an origin, and returns why it was not stored. */
async function store(
  engine: Engine,
  { url, method, requestFields, response, marks = [], lockedAs, body }: Capture,
  isWarc: boolean,
): Promise<string | undefined> {
  const { cache, clock } = engine;
  const ruled = { ...engine.ownRequest(typedTarget(url), new RequestHead(requestFields, clock())), method };
  const own = { key: url, ruling: Ruling.none, urlCredentials: undefined, sha256: digestIn(url) };
  const named = isWarc && isProtocolKey(url) ? { ...ruled, ...own } : ruled;
  const request = lockedAs ? { ...named, key: lockedKey(named.key, lockedAs) } : named;
  const head = new ResponseHead(
    response.status,
    response.statusText,
    response.fields,
    Math.min(response.receivedAt, clock()),
    response.provenance,
  );
  if (requestFields.names.some(isCredential) && !head.control.okPublic) return 'credentials';
  // What has no lifetime is still of use offline. A HAR does not get this benefit: browsers strip the cookies from it.
  const refusal = cache.downloads.refusalToStore(request, head);
  if (refusal && !(isWarc && cache.downloads.canRecord(request, head, refusal))) return refusal;
  const isOfflineOnly = marks.includes('offline-only') || (refusal !== undefined && refusal !== 'no-lifetime');
  const variant = Variant.from(request, head, head.receivedAt, '', isOfflineOnly);
  const entry = cache.store.peek(request.key) ?? (await cache.store.load(request.key));
  const known = entry?.variants.find((other) => variant.competesWith(other));
  if (known?.isComplete && (known.record.receivedAt >= head.receivedAt || head.status === 206)) return 'already stored';
  const dropped =
    isOfflineOnly && isHeadOnly(request, head)
      ? void cache.downloads.recordHead(request, head, head.receivedAt)
      : await storeBody(cache.downloads, request, head, body, isOfflineOnly);
  if (!dropped && marks.includes('stale')) cache.store.edit(request.key, markingStale(variant));
  if (!dropped && lockedAs) await alsoStore(cache.store, request.key, named.key, variant);
  return dropped;
}

/** A lock's copy answers for its URL too, unless something newer does. */
async function alsoStore(store: Store, from: string, to: string, imported: Variant): Promise<void> {
  const [copy, known] = await Promise.all(
    [from, to].map(async (key) => (await store.load(key))?.variants.find((other) => imported.competesWith(other))),
  );
  if (copy && !(known?.isComplete && known.record.receivedAt >= copy.record.receivedAt)) keepAs(store, to, copy);
}

function markingStale(imported: Variant): Edit {
  const mark = (variant: Variant): Variant =>
    imported.competesWith(variant) ? new Variant({ ...variant.record, expired: true }, variant.bytes) : variant;
  return (entry) => ({ ...entry, variants: entry.variants.map(mark) });
}

function harIn(bytes: Buffer, path: string): Iterable<Capture | Skipped> {
  if (!/^[\s\0\xef\xbb\xbf\xfe\xff]*\{/.test(bytes.toString('latin1', 0, 100)))
    throw new Error('it is neither a WARC nor a HAR file');
  return readHar(decodeText(bytes, path));
}

/** The first bytes of a stream, left in it. */
function peek(stream: Readable): Promise<string> {
  return new Promise((resolve, reject) => {
    stream.once('error', reject).once('readable', () => {
      const bytes = stream.read() as Buffer | null;
      if (bytes) stream.unshift(bytes);
      resolve(bytes?.toString('latin1', 0, 5) ?? '');
    });
  });
}

async function* limited(chunks: AsyncIterable<Buffer>, limit: number): AsyncGenerator<Buffer> {
  let room = limit;
  for await (const chunk of chunks) {
    if ((room -= chunk.length) < 0) throw new Error(`it holds more than ${limit} bytes; see limits.importSize`);
    yield chunk;
  }
}
