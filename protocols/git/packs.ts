import type { Cache } from '../../cache/cache';
import type { Reply } from '../../cache/contract';
import { changingAll, type Edit } from '../../cache/entry';
import { Variant } from '../../cache/variant';
import { messageOf } from '../../http/problem';
import { requestCredentials } from '../../policy/caching/request';
import { describedPack } from './pack-answer';
import { type ListedPack, PackLists } from './pack-lists';
import { PackReply } from './pack-reply';
import { isFullClone, isUnlimited, packName, type PackRequest } from './pack-request';
import type { Remote } from './remote';
import { type Incoming, receive } from './streams';

/** The way upstream for a pack that is not stored. Its data is a PackRequest. */
export const PACK_FETCHER = 'git pack';

/** The stored answers to fetches. Nothing here checks who is asking: see authorisation.ts. */
export class Packs {
  private readonly lists: PackLists;

  constructor(private readonly cache: Cache) {
    this.lists = new PackLists(cache);
  }

  /** Answers through the cache, which shares the download among equal requests and stores it. */
  send(remote: Remote, request: PackRequest, reply: Reply): void {
    const name = packName(request);
    const entry = { ...remote.entry(name), fetcher: { name: PACK_FETCHER, data: request } };
    const isPublic = requestCredentials(entry) === undefined;
    const list = (isAssembled: boolean): void => {
      const history = isUnlimited(request) && { wants: request.wants, isFull: isFullClone(request), isAssembled };
      this.lists.add(remote, { name, format: request.format, isPublic, ...history }).then(
        (isNews) => isNews && isPublic && this.cache.store.edit(entry.key, makingPublic),
        (error) => this.cache.log.debug({ cause: messageOf(error) }, 'A git pack cannot be listed'),
      );
    };
    this.cache.handle(entry, new PackReply(reply, list));
  }

  /** Undefined unless it is stored, here or in a shared tier. */
  async read(remote: Remote, name: string, signal: AbortSignal): Promise<Incoming | undefined> {
    const entry = remote.entry(name, 'only-if-cached');
    const stored = await receive((reply) => this.cache.handle(entry, reply), signal).catch(() => undefined);
    return stored && describedPack(stored.head) ? stored : void stored?.body.destroy();
  }

  listed(remote: Remote): Promise<ListedPack[]> {
    return this.lists.read(remote);
  }

  settle(): Promise<void> {
    return this.lists.settle();
  }
}

/** Once the origin has allowed it to an anonymous client, a pack may be exported, whoever fetched it. */
const makingPublic: Edit = changingAll((variant) => {
  const { credentials, unrecognised, guarded, accepted, ...record } = variant.record;
  return credentials === undefined ? variant : new Variant(record, variant.bytes);
});
