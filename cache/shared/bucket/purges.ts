import { randomUUID } from 'node:crypto';
import { readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import * as z from 'zod';
import { copyOf } from '../../../collections/copy-of';
import { type Edit, type EntryFilter, expiring, purging, tagsOf } from '../../entry';
import { Outbox, type Purge } from '../outbox';
import type { LocalCache } from '../tiers';
import type { Bucket } from './bucket';
import { hashOf } from './format';
import { nameOf, purgeNamed, PurgeSet, targetOf } from './purge-set';

/** While there are requests, the purges are listed this often, in milliseconds. */
const LIST_EVERY = 1000;
/** S3 refuses a machine whose clock is further out, in milliseconds. */
const CLOCK_SKEW = 15 * 60_000;
const MOST_UNSENT = 20_000;
/** More new purges than this are applied in one pass over the whole store. */
const MOST_SCOPED = 16;
const EVERYTHING = { all: true } as const;

const scopeShape = z.union([z.strictObject({ url: z.string() }), z.strictObject({ prefix: z.string() })]);

/**
 * The purges in the bucket, one object each. A record is void if a purge that covers it is later than its stamp. Each
 * purge is given a time after all that its author has listed, so this holds however the machines' clocks differ.
 */
export class Purges {
  /** The time of the newest that is known. */
  stamp = 0;
  private known = new PurgeSet();
  /** Those made here that the bucket does not have yet. If it is read-only, it never will. */
  private unsent = new PurgeSet(MOST_UNSENT);
  private names = new Set<string>();
  /** The names that the store has been purged for. */
  private applied: Set<string> | undefined;
  private readonly outbox: Outbox;
  private readonly path: string;
  private listedAt = -Infinity;
  private running: Promise<void> | undefined;
  private next: Promise<void> | undefined;

  constructor(
    private readonly local: LocalCache,
    private readonly bucket: Bucket,
  ) {
    const { dir } = local.settings();
    this.outbox = new Outbox(join(dir, 'unsent-bucket'));
    this.path = join(dir, 'bucket.json');
  }

  get hasUnsent(): boolean {
    return !this.outbox.isEmpty;
  }

  /** What to wait for to know the purges of up to a second ago. Undefined if they are known, or cannot be. */
  get current(): Promise<void> | undefined {
    if (performance.now() - this.listedAt < LIST_EVERY || this.local.settings().offline) return undefined;
    return this.bucket.health.mayProbe ? (this.running ?? this.sync()) : undefined;
  }

  since(stamp: number, key: string, tags: readonly string[] = []): 'hard' | 'soft' | undefined {
    const verdicts = [this.known.since(stamp, key, tags), this.unsent.since(stamp, key, tags)];
    return verdicts.includes('hard') ? 'hard' : (verdicts[0] ?? verdicts[1]);
  }

  /** Resolves when the purge has reached the bucket, or has been put by for when it works again. */
  async add(purge: Purge): Promise<void> {
    this.unsent.add({ time: Infinity, soft: purge.soft, target: targetOf(purge.filter) });
    if (this.bucket.settings.isReadOnly) return;
    this.outbox.add(purge);
    if (this.bucket.isWritable) await this.sync();
  }

  /** An exchange that begins after this call. Never rejects: the client notes the cause of a failure. */
  sync(): Promise<void> {
    if (this.running) return (this.next ??= this.running.then(() => ((this.next = undefined), this.sync())));
    return (this.running = this.exchange()
      .catch(() => {})
      .finally(() => (this.running = undefined)));
  }

  /** Resolves when what is being sent has been. */
  async settle(): Promise<void> {
    if (this.hasUnsent) await (this.next ?? this.running);
  }

  private async exchange(): Promise<void> {
    const { bucket } = this;
    if (this.local.settings().offline) return;
    // Before the listing, which has to be later than the purges that it gives a time.
    const unsent = bucket.settings.isReadOnly ? new Map<string, Purge>() : await this.outbox.list();
    for (const { filter, soft } of unsent.values()) this.unsent.add({ time: Infinity, soft, target: targetOf(filter) });
    const began = performance.now();
    const names = (await bucket.client.list('purges/')).filter(purgeNamed);
    // What a lifecycle rule has removed since still holds for the uploads under way here.
    if (bucket.uploads.backlog.responses === 0 && this.names.size > 2 * names.length + MOST_UNSENT)
      [this.known, this.names] = [new PurgeSet(), new Set()];
    for (const name of names) this.note(name);
    await this.apply(names);
    this.listedAt = began;
    if (unsent.size === 0 || !bucket.isWritable) return;
    for (const [id, purge] of unsent) {
      await this.send(purge, names);
      await this.outbox.remove([id]);
    }
    if (this.outbox.isEmpty) this.unsent = new PurgeSet(MOST_UNSENT);
    await this.save();
  }

  private note(listed: string): void {
    if (this.names.has(listed)) return;
    const name = copyOf(listed);
    const purge = purgeNamed(name)!;
    this.names.add(name);
    this.known.add(purge);
    this.stamp = Math.max(this.stamp, purge.time);
  }

  private async send({ filter, soft, isInvalidation }: Purge, listed: readonly string[]): Promise<void> {
    const { client, uploads } = this.bucket;
    const record = 'url' in filter && !soft ? `records/${hashOf(filter.url)}` : undefined;
    // Every POST invalidates its URL, and an object for each would make the listing long for nothing.
    if (isInvalidation && 'url' in filter && record && !uploads.has(filter.url))
      if (!(await client.send({ method: 'HEAD', name: record }))) return;
    const purge = { time: Math.max(Math.floor(this.local.clock()), this.stamp + 1), soft, target: targetOf(filter) };
    const name = nameOf(purge);
    await client.send({ method: 'PUT', name: `purges/${name}`, body: Buffer.from(JSON.stringify(scopeOf(filter))) });
    this.note(name);
    this.applied!.add(name);
    const superseded = listed.filter((other) => other.endsWith(name.slice(name.indexOf('.'))));
    for (const needless of [record ?? [], superseded.map((other) => `purges/${other}`)].flat())
      await client.send({ method: 'DELETE', name: needless }).catch(() => {});
  }

  /** Purges this machine's own store for what others have purged. */
  private async apply(names: readonly string[]): Promise<void> {
    const { store, downloads } = this.local;
    const applied = (this.applied ??= await this.load());
    const news = names.filter((name) => !applied.has(name));
    if (news.length === 0) return;
    await store.write().catch(() => {});
    const isEmpty = (await store.usage()).entries === 0 && downloads.all().length === 0;
    if (!isEmpty || this.listedAt > -Infinity) {
      const scoped = async (name: string): Promise<void> => {
        const answer = await this.bucket.client.send({ method: 'GET', name: `purges/${name}` });
        await this.purgeStore([name], scopeIn(answer?.body));
      };
      await (news.length > MOST_SCOPED ? this.purgeStore(news, EVERYTHING) : Promise.all(news.map(scoped)));
    }
    this.applied = new Set(names);
    await this.save();
  }

  private async purgeStore(names: readonly string[], scope: EntryFilter): Promise<void> {
    const { store } = this.local;
    const purges = new PurgeSet();
    for (const name of names) purges.add(purgeNamed(name)!);
    const edit: Edit = (entry) => {
      const requestedAt = Math.min(...entry.variants.map(({ record }) => record.requestedAt));
      const verdict = purges.since(requestedAt - CLOCK_SKEW, entry.key, tagsOf(entry));
      return verdict ? (verdict === 'soft' ? expiring : purging)(entry) : entry;
    };
    // A listing is sorted, so the last is the newest.
    store.traffic?.purged(scope, purgeNamed(names.at(-1)!)!.time + CLOCK_SKEW);
    await store.rewrite(scope, edit).catch(() => {});
  }

  private async load(): Promise<Set<string>> {
    try {
      return new Set((JSON.parse(await readFile(this.path, 'utf8')) as { applied: string[] }).applied);
    } catch {
      return new Set();
    }
  }

  private async save(): Promise<void> {
    const draft = `${this.path}.${randomUUID()}`;
    await writeFile(draft, JSON.stringify({ applied: [...this.applied!] }))
      .then(() => rename(draft, this.path))
      .catch(() => {});
  }
}

/** Where in a store to look for what a purge covers. It names no query and no token. */
function scopeOf(filter: EntryFilter): EntryFilter {
  if (!('url' in filter || 'prefix' in filter)) return EVERYTHING;
  const text = 'url' in filter ? filter.url : filter.prefix;
  // A prefix may end before the part by which conda's token is recognised.
  if (!text.includes('?') && !text.includes('/t/')) return filter;
  return { prefix: text.split('?', 1)[0]!.split('/t/', 1)[0]! };
}

function scopeIn(body: Buffer | undefined): EntryFilter {
  try {
    return scopeShape.parse(JSON.parse(String(body)));
  } catch {
    return EVERYTHING;
  }
}
