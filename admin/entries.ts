import { domainToASCII } from 'node:url';
import { readBody } from '../cache/downloads/bodies';
import type { Entry, EntryFilter } from '../cache/entry';
import { lfsObjectAt } from '../protocols/git-lfs/objects';
import { isProtocolKey } from '../cache/protocol-key';
import type { Position, Sort } from '../cache/store/catalog';
import type { Variant } from '../cache/variant';
import type { ByteRange } from '../http/range-set';
import type { Routing } from '../policy/rules/rulebook';
import { Ruling } from '../policy/rules/ruling';
import { isEveryones } from '../policy/sharing/audience';
import { typedTarget } from '../http/target';
import type { Engine } from '../proxy/engine';
import { HttpError } from './http';
import { mirroredAt } from './mirrors';
import type { EntryPage, EntryView, ListQuery, PropertyChanges, PurgeQuery } from './shapes';
import { propertiesOf, summaryOf, variantViewOf } from './views';
import type { Processes } from './processes';

/** What an operator can do with the stored entries. It needs only the store, not a listener. */
export class Entries {
  constructor(
    private readonly engine: Engine,
    private readonly processes: Processes,
  ) {}

  async list({ prefix, host, tag, q, sort, limit, cursor }: ListQuery): Promise<EntryPage> {
    const after = cursor ? decodeCursor(cursor, sort) : undefined;
    await this.processes.settle();
    const query = { prefix, host: host && canonicalHost(host), tag, text: q, sort, limit, after };
    const { listed, next } = await this.engine.cache.store.list(query);
    const now = this.engine.clock();
    return {
      entries: listed.map(({ entry, hits }) => summaryOf(entry, hits, this.route(entry.key).ruling, now)),
      next: next ? Buffer.from(JSON.stringify([sort, ...next])).toString('base64url') : null,
    };
  }

  async show(url: string): Promise<EntryView> {
    const entry = await this.require(url);
    const { ruling } = this.route(url);
    const variants = [];
    for (const variant of entry.variants)
      variants.push(variantViewOf(variant, await this.held(entry.key, variant), ruling, this.engine.clock()));
    return { url: entry.key, variants, ...propertiesOf(entry) };
  }

  async purge(query: PurgeQuery): Promise<{ purged: number }> {
    const filters: EntryFilter[] = [];
    if (query.url) filters.push({ url: this.route(query.url).key });
    if (query.prefix) filters.push({ prefix: query.prefix });
    if (query.host) filters.push({ host: canonicalHost(query.host) });
    if (query.tag) filters.push({ tag: query.tag });
    if (query.all) filters.push({ all: true });
    if (filters.length !== 1)
      throw new HttpError(400, 'Say what to purge with exactly one of url, prefix, host, tag or all=true.');
    await this.processes.settle();
    const purged = await this.engine.cache.purge(filters[0]!, query.soft ?? false);
    await this.processes.settle();
    return { purged };
  }

  /** Changes all the given properties or none. */
  async change(url: string, changes: PropertyChanges): Promise<EntryView> {
    const { key } = await this.require(url);
    this.engine.cache.store.requireWritable();
    await this.engine.cache.store.rewrite({ url: key }, (entry) => {
      const { note, ...rest } = { ...entry.properties, ...changes };
      return { ...entry, properties: { ...rest, note: note ?? undefined } };
    });
    return this.show(url);
  }

  /** The bytes of a complete variant, as the origin sent them. */
  async body(url: string, index: number): Promise<{ variant: Variant; chunks: AsyncIterable<Buffer> }> {
    const { key, variants } = await this.require(url);
    const variant = variants[index];
    if (!variant) throw new HttpError(404, `${url} has no variant ${index}.`);
    if (!isEveryones(variant, this.route(url).ruling))
      throw new HttpError(
        403,
        'This body was or may have been fetched with credentials, and goes only to clients that may have it.',
      );
    if (variant.method) throw new HttpError(409, 'This is the record of an answer without a body.');
    if (!variant.isComplete) throw new HttpError(409, 'Only a part of this body is stored.');
    return { variant, chunks: readBody(this.engine.cache.downloads, key, variant) };
  }

  async find(url: string): Promise<Entry | undefined> {
    const { key } = this.route(url);
    await this.processes.settle();
    return this.engine.cache.store.load(key);
  }

  async require(url: string): Promise<Entry> {
    const entry = await this.find(url);
    if (!entry) throw new HttpError(404, `${url} is not in the cache.`);
    return entry;
  }

  route(url: string): Routing {
    const target = mirroredAt(this.engine, url)?.target ?? typedTarget(url);
    const routing = this.engine.config.rulebook.route('GET', target);
    const key = isProtocolKey(url) ? url : lfsObjectAt(target.url)?.key;
    return key ? { ...routing, ruling: Ruling.none, key } : routing;
  }

  private async held(key: string, variant: Variant): Promise<readonly ByteRange[]> {
    if (variant.isComplete) return [{ start: 0, end: variant.record.body.size }];
    const body = await this.engine.cache.store.openBody(key, variant).catch(() => undefined);
    await body?.close();
    return body?.held.ranges ?? [];
  }
}

/** A port stays, so that `example.com:8080` means that port alone. */
function canonicalHost(text: string): string {
  const host = text.replace(/^\[(.*)\]$/, '$1').toLowerCase();
  if (text.includes('/')) throw new HttpError(400, 'host: expected a name such as example.com; use prefix for a URL.');
  return /[^\x20-\x7e]/.test(host) ? domainToASCII(host) : host;
}

function decodeCursor(cursor: string, sort: Sort): Position {
  try {
    const [sortedBy, value, id] = JSON.parse(Buffer.from(cursor, 'base64url').toString()) as unknown[];
    const isPosition = typeof value === (sort === 'url' ? 'string' : 'number') && typeof id === 'number';
    if (sortedBy === sort && isPosition) return [value as string | number, id];
  } catch {
    // Reported below.
  }
  throw new HttpError(400, 'cursor: expected the "next" of an earlier page with the same sort.');
}
