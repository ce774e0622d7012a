import { json } from 'node:stream/consumers';
import type { Cache } from '../../cache/cache';
import type { CacheRequest } from '../../cache/contract';
import { readBody, storeBody } from '../../cache/downloads/bodies';
import { matchesOffline } from '../../cache/selection';
import type { Variant } from '../../cache/variant';
import { messageOf } from '../../http/problem';
import { isAnonymous, isOwner } from '../../policy/sharing/audience';
import type { Remote } from './remote';
import { okHead } from './streams';
import { Turns } from '../../collections/turns';
import type { ObjectFormat } from './wire/commands';
import { hasPrefix, type Ref } from './wire/refs';

/** What the origin last told one set of credentials about a repository. Part of the store format. */
export interface RefRecord {
  readonly format: ObjectFormat;
  /** Absent until some were listed. */
  readonly refs?: readonly Ref[];
  /** Some listing has covered every branch. */
  readonly hasAllBranches?: boolean;
  /** The origin took the last post. It may list refs to anyone, and still want a login for objects. */
  readonly mayFetch?: boolean;
  /** The WWW-Authenticate with which it refused the last post. */
  readonly challenge?: readonly string[];
  /** Objects beside the refs that it has allowed, newest first: IDs, and fingerprints of long lists of IDs. */
  readonly allowed?: readonly string[];
}

/** The record of each client's credentials, kept as a variant of the repository's entry `refs`. */
export class RefRecords {
  private readonly turns = new Turns();

  constructor(private readonly cache: Cache) {}

  /** The records that this client may use: its own, and then an anonymous client's. */
  recall(remote: Remote): Promise<RefRecord[]> {
    const request = remote.entry('refs');
    return this.turns.take(request.key, async () => {
      const variants = await this.variants(request);
      const own = variants.find(({ audience }) => isOwner(request, audience));
      const everyones = variants.find((variant) => variant !== own && isAnonymous(variant.audience));
      return (await Promise.all([own, everyones].map((variant) => this.read(request, variant)))).flatMap(
        (one) => one ?? [],
      );
    });
  }

  /** Changes the client's own record, or with undefined removes it. Never rejects. */
  update(remote: Remote, change: (record: RefRecord | undefined) => RefRecord | undefined): Promise<void> {
    const { store, downloads, clock, log } = this.cache;
    const request = remote.entry('refs');
    const update = async (): Promise<void> => {
      const own = (await this.variants(request)).find(({ audience }) => isOwner(request, audience));
      const before = await this.read(request, own);
      const after = change(before);
      const text = JSON.stringify(after);
      if (text === JSON.stringify(before)) return;
      const head = okHead({ 'Content-Type': 'application/json' }, clock(), remote.provenance);
      const isKept = after && store.accepts && !(await storeBody(downloads, request, head, [Buffer.from(text)], true));
      // An outdated record would go on allowing what the origin no longer does. Equal records can share a body.
      if (!isKept)
        store.edit(request.key, (entry) => ({
          ...entry,
          variants: entry.variants.filter(({ audience }) => !isOwner(request, audience)),
        }));
      // The client's next request may reach another worker.
      await store.write();
    };
    if (store.isReadOnly) return Promise.resolve();
    return this.turns
      .take(request.key, update)
      .catch((error) => log.debug({ cause: messageOf(error) }, 'The refs of a git repository cannot be recorded'));
  }

  settle(): Promise<void> {
    return this.turns.settle();
  }

  private async variants(request: CacheRequest): Promise<Variant[]> {
    const entry = await this.cache.store.load(request.key);
    return entry?.variants.filter((variant) => variant.isComplete && matchesOffline(variant, request)) ?? [];
  }

  private async read({ key }: CacheRequest, variant: Variant | undefined): Promise<RefRecord | undefined> {
    if (!variant) return undefined;
    this.cache.store.countHit(key, variant);
    return json(readBody(this.cache.downloads, key, variant)).catch(() => undefined) as Promise<RefRecord | undefined>;
  }
}

/** The record after a listing, which replaces the refs that begin with its prefixes. */
export function withListing(record: RefRecord, prefixes: readonly string[], listed: readonly Ref[]): RefRecord {
  const others = record.refs?.filter(({ name }) => !hasPrefix(name, prefixes)) ?? [];
  const byName = new Map([...others, ...listed].map((ref) => [ref.name, ref]));
  // A symbolic ref moves with its branch, though `git fetch origin main` lists only the branch.
  for (const { name, target } of others) {
    if (target === undefined || !hasPrefix(target, prefixes)) continue;
    const { id, peeled } = byName.get(target) ?? {};
    byName.set(name, { name, id, peeled, target });
  }
  const refs = [...byName.keys()].sort().map((name) => byName.get(name)!);
  return { ...record, refs, hasAllBranches: record.hasAllBranches === true || hasPrefix('refs/heads/', prefixes) };
}

/** The record, unless it is of another repository that had the same URL. */
export function ofFormat(record: RefRecord | undefined, format: ObjectFormat): RefRecord {
  return record?.format === format ? record : { format };
}

/** The record once the origin has answered a post with this status. */
export function afterPost(record: RefRecord, status: number, challenge: readonly string[] = []): RefRecord {
  if (status === 200) return { ...record, mayFetch: true, challenge: undefined };
  if (!isRefusal(status)) return record;
  return { ...record, mayFetch: false, allowed: undefined, challenge: status === 401 ? challenge : undefined };
}

export function isRefusal(status: number): boolean {
  return status === 401 || status === 403 || status === 404 || status === 410;
}
