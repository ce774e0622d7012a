import type { Cache } from '../../cache/cache';
import type { Reply } from '../../cache/contract';
import { Assembler } from './assembler';
import { authorise, unprovenRoots } from './authorisation';
import { OfflineMiss } from './offline';
import { fromOrigin } from './pack-answer';
import { forClient } from './pack-reply';
import { isFullClone, packName, type PackRequest, packRequest } from './pack-request';
import { PACK_FETCHER, Packs } from './packs';
import type { RefRecords } from './ref-records';
import { Remote } from './remote';
import { type Answer, type Outgoing, respond } from './streams';
import { encodeFetch, type Fetch } from './wire/commands';

/** Requests for objects: authorised first, and then answered by a stored pack, an assembled one or the origin. */
export class Fetches {
  private readonly packs: Packs;
  private readonly assembler: Assembler;

  constructor(
    cache: Cache,
    private readonly records: RefRecords,
  ) {
    this.packs = new Packs(cache);
    this.assembler = new Assembler(cache, this.packs);
    cache.fetchers.set(PACK_FETCHER, {
      send: (request, sink) =>
        respond(sink, (signal) =>
          this.obtain(new Remote(cache, request), request.fetcher!.data as PackRequest, signal),
        ),
    });
  }

  /** Hands the reply to the cache, or throws before anything was sent. */
  async online(remote: Remote, fetch: Fetch, reply: Reply, signal: AbortSignal): Promise<undefined> {
    const refs = await authorise(this.records, remote, fetch, signal);
    this.packs.send(remote, packRequest(fetch, refs), reply);
  }

  async offline(remote: Remote, fetch: Fetch, signal: AbortSignal): Promise<Answer> {
    const all = await this.records.recall(remote);
    const records = all.filter(({ mayFetch }) => mayFetch);
    // The same words for what is not stored and what is not this client's.
    const miss = new OfflineMiss(remote, 'does not have these objects', all);
    const { roots, from } = unprovenRoots(records, fetch);
    if (records.length === 0) throw miss;
    if (roots.length > 0 && !(await this.assembler.reaches(remote, fetch.format, from, roots, signal))) throw miss;
    const request = packRequest(fetch, records.find(({ refs }) => refs)?.refs ?? []);
    const answer =
      (await this.packs.read(remote, packName(request), signal)) ??
      (await this.assembler.fromStored(remote, request, signal));
    if (!answer) throw miss;
    return { ...answer, head: forClient(answer.head), decision: { result: 'hit', reason: 'offline' } };
  }

  sweep(): void {
    this.assembler.space.sweep();
  }

  async close(): Promise<void> {
    await Promise.all([this.assembler.space.close(), this.packs.settle()]);
  }

  /** The cache has no pack for the request. */
  private async obtain(remote: Remote, request: PackRequest, signal: AbortSignal): Promise<Outgoing> {
    const assembled =
      isFullClone(request) && request.isDone && (await this.assembler.withDifference(remote, request, signal));
    if (assembled) return assembled;
    const content = encodeFetch(
      request.version === 2 ? { ...request, flags: [...request.flags, 'no-progress'] } : request,
    );
    return fromOrigin(request, await remote.post(request.version, content, signal));
  }
}
