import { json } from 'node:stream/consumers';
import type { Cache } from '../../cache/cache';
import type { CacheRequest } from '../../cache/contract';
import { Fields } from '../../http/fields';
import type { Remote } from './remote';
import { okHead, receive, respond } from './streams';
import { Turns } from '../../collections/turns';
import type { ObjectFormat } from './wire/commands';

/** A pack that was stored, and may have been evicted since. Part of the store format. */
export interface ListedPack {
  readonly name: string;
  readonly format: ObjectFormat;
  /** Its place in the order of arrival: a pack may build on earlier ones. */
  readonly number: number;
  /** An anonymous client has had it. */
  readonly isPublic: boolean;
  /** Set if it has neither a depth nor a filter. */
  readonly wants?: readonly string[];
  /** It holds everything that its wants reach. */
  readonly isFull?: boolean;
  /** It was made from other packs, and can be made again. */
  readonly isAssembled?: boolean;
}

const FETCHER = 'git pack list';
const MOST_PACKS = 256;
/** Each is as large as the repository. Two, so that clones of a branch and of all branches do not displace each other. */
const MOST_ASSEMBLED = 2;
/** Reading more packs than this for each clone costs more than to start again from an assembled one. */
const LONGEST_CHAIN = 32;
/** The list of packs that needed a login is marked like any response that did, so that it is never exported. */
const LISTS = [
  { name: 'pack-list', isPublic: true, credentials: Fields.none },
  { name: 'private-pack-list', isPublic: false, credentials: Fields.of({ Authorization: 'any login' }) },
];

/** Which packs there are of a repository. A shared tier cannot be searched, so this is an entry too. */
export class PackLists {
  private readonly turns = new Turns();
  /** Reading and writing a list is short, and has to finish even while the proxy closes. */
  private readonly signal = new AbortController().signal;

  constructor(private readonly cache: Cache) {
    cache.fetchers.set(FETCHER, {
      send: ({ fetcher }, sink) =>
        respond(sink, async () => {
          const body = Buffer.from(fetcher!.data as string);
          const fields = { 'Content-Type': 'application/json', 'Content-Length': String(body.length) };
          return { head: okHead({ ...fields, 'Cache-Control': 'public, max-age=1' }, cache.clock()), body: [body] };
        }),
    });
  }

  /** Oldest first. */
  read(remote: Remote): Promise<ListedPack[]> {
    return this.turns.take(remote.url, () => this.load(remote));
  }

  /** Resolves to whether that changed anything. Assembled packs that it makes needless are removed from the cache. */
  add(remote: Remote, pack: Omit<ListedPack, 'number'>): Promise<boolean> {
    return this.turns.take(remote.url, async () => {
      const before = await this.load(remote);
      const known = before.find(({ name }) => name === pack.name);
      if (known && (known.isPublic || !pack.isPublic)) return false;
      const after = known
        ? before.map((other) => (other === known ? { ...known, isPublic: true } : other))
        : bounded([...before, { ...pack, number: (before.at(-1)?.number ?? 0) + 1 }]);
      for (const { name, isPublic, credentials } of LISTS) {
        const [old, data] = [before, after].map((packs) =>
          JSON.stringify(packs.filter((one) => one.isPublic === isPublic)),
        );
        const request = remote.entry(name, undefined, credentials);
        if (data !== old) await this.ask({ ...request, reload: 'full', fetcher: { name: FETCHER, data } });
      }
      for (const { name, isAssembled } of before)
        if (isAssembled && !after.some((other) => other.name === name))
          this.cache.invalidate([], remote.entry(name).key);
      await this.cache.store.write();
      return true;
    });
  }

  settle(): Promise<void> {
    return this.turns.settle();
  }

  private async load(remote: Remote): Promise<ListedPack[]> {
    const lists = LISTS.map(({ name, credentials }) => {
      const read = (control: string): Promise<unknown> =>
        this.ask({ ...remote.entry(name, control, credentials), reload: 'skip-memory' });
      // A list goes stale at once, so that the first try has the shared tiers asked for a newer one.
      return read('only-if-cached')
        .catch(() => read('only-if-cached, max-stale'))
        .catch(() => []) as Promise<ListedPack[]>;
    });
    return (await Promise.all(lists)).flat().sort((a, b) => a.number - b.number);
  }

  private async ask(request: CacheRequest): Promise<unknown> {
    return json((await receive((reply) => this.cache.handle(request, reply), this.signal)).body);
  }
}

/** The list, without what its last pack makes needless. */
export function bounded(packs: readonly ListedPack[]): ListedPack[] {
  const newest = packs.at(-1)!;
  if (newest.isAssembled && packs.filter(({ wants }) => wants).length > LONGEST_CHAIN)
    return [...packs.filter(({ wants }) => !wants), { ...newest, isAssembled: false }];
  const needless = packs.filter(({ isAssembled }) => isAssembled).slice(0, -MOST_ASSEMBLED);
  if (packs.length > MOST_PACKS) needless.push(packs.find(({ wants }) => !wants) ?? packs[0]!);
  return packs.filter((pack) => !needless.includes(pack));
}
