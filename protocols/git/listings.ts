import type { Cache } from '../../cache/cache';
import type { CacheRequest } from '../../cache/contract';
import { storeBody } from '../../cache/downloads/bodies';
import { isRedirect, type ResponseHead } from '../../policy/caching/response';
import type { Decision } from '../../policy/decision';
import { askForRefs } from './dumb-refs';
import { OfflineMiss } from './offline';
import { afterPost, isRefusal, ofFormat, type RefRecords, withListing } from './ref-records';
import { ADVERTISEMENT, type Remote, RESULT_TYPE } from './remote';
import { type Answer, type Incoming, okHead, readUpTo, rejoined } from './streams';
import type { ListRefs, Version } from './wire/commands';
import { NotUnderstood } from './wire/packets';
import {
  encodeAdvertisement,
  encodeListing,
  hasPrefix,
  parseAdvertisement,
  parseListing,
  withoutUncacheable,
} from './wire/refs';

/** About half a million refs. */
export const LARGEST_LISTING = 32 * 1024 * 1024;

/** Every listing of refs that a client gets: the origin's, which is recorded, or offline one made from the record. */
export class Listings {
  constructor(
    private readonly cache: Cache,
    private readonly records: RefRecords,
  ) {}

  /** The origin's answer to info/refs. */
  async advertise(remote: Remote, request: CacheRequest, signal: AbortSignal): Promise<Answer> {
    return relay(await askForRefs(this.cache, remote, request, signal), async (head, body) => {
      const { status } = head;
      if (status !== 200 || head.mediaType !== ADVERTISEMENT.type) {
        if (status !== 200 && !isRedirect(status) && !isRefusal(status)) return { body, replays: false };
        await this.records.update(remote, () => undefined);
        return { body, replays: await this.recordAsItIs(request, head, body) };
      }
      const { format, refs } = parseAdvertisement(body);
      await this.records.update(remote, (record) =>
        refs ? withListing(ofFormat(record, format), [], refs) : ofFormat(record, format),
      );
      return { body: refs ? body : withoutUncacheable(body), replays: true };
    });
  }

  /** The origin's answer to ls-refs. `content` is the request as the client sent it. */
  async list(remote: Remote, asked: ListRefs, content: Buffer, signal: AbortSignal): Promise<Answer> {
    return relay(await remote.forward(content, signal), async ({ status, fields }, body) => {
      const refs = status === 200 ? parseListing(body) : undefined;
      const isFull = asked.flags.includes('peel') && asked.flags.includes('symrefs');
      await this.records.update(remote, (known) => {
        const record = afterPost(ofFormat(known, asked.format), status, fields.all('www-authenticate'));
        // Offline, version 0 would go on listing them.
        if (isRefusal(status)) return { ...record, refs: undefined, hasAllBranches: undefined };
        return refs && isFull ? withListing(record, asked.prefixes, refs) : record;
      });
      return { body, replays: refs ? isFull : status === 401 };
    });
  }

  /** Undefined leaves it to the cache, which may have a redirect, a challenge or a dumb server's answer. */
  async advertiseOffline(remote: Remote, version: Version): Promise<Answer | undefined> {
    const records = await this.records.recall(remote);
    const record = records.find(({ refs }) => refs) ?? records[0];
    if (!record) return undefined;
    if (version === 0 && !record.refs?.length && !record.hasAllBranches)
      throw new OfflineMiss(remote, 'has no refs', records);
    return this.own(ADVERTISEMENT.type, encodeAdvertisement(version, record.format, record.refs ?? []));
  }

  async listOffline(remote: Remote, asked: ListRefs): Promise<Answer> {
    const records = await this.records.recall(remote);
    const usable = records.filter(({ mayFetch }) => mayFetch !== false);
    const record = usable.find(({ refs }) => refs) ?? usable.find(({ mayFetch }) => mayFetch);
    const refs = record?.refs?.filter(({ name }) => hasPrefix(name, asked.prefixes)) ?? [];
    const hasBranches = record?.hasAllBranches === true || refs.some(({ name }) => name.startsWith('refs/heads/'));
    // A clone would take a listing without branches for an empty repository.
    if (!record || (hasPrefix('refs/heads/', asked.prefixes) && !hasBranches))
      throw new OfflineMiss(remote, 'has no refs', records);
    return this.own(RESULT_TYPE, encodeListing(asked, refs));
  }

  private own(type: string, body: Buffer): Answer {
    const fields = { 'Content-Type': type, 'Cache-Control': 'no-cache', 'Content-Length': String(body.length) };
    return { head: okHead(fields, this.cache.clock()), body: [body], decision: { result: 'hit', reason: 'offline' } };
  }

  private async recordAsItIs(request: CacheRequest, head: ResponseHead, body: Buffer): Promise<boolean> {
    const { downloads } = this.cache;
    const whole = withLength(head, body);
    return downloads.canRecord(request, whole, 'status') && !(await storeBody(downloads, request, whole, [body], true));
  }
}

/** Passes on the origin's answer once `record` has seen it whole, so that the client's next request finds the record. */
async function relay(
  { head, body: stream }: Incoming,
  record: (head: ResponseHead, body: Buffer) => Promise<{ body: Buffer; replays: boolean }>,
): Promise<Answer> {
  const decision: Decision = { result: 'pass', reason: 'refs', originStatus: head.status };
  const read = await readUpTo(stream, LARGEST_LISTING);
  try {
    if (read.rest) throw new NotUnderstood('The listing is too long to record.');
    const { body, replays } = await record(head, Buffer.concat(read.chunks));
    return { head: withLength(head, body), body: [body], decision: { ...decision, replays } };
  } catch (error) {
    if (!(error instanceof NotUnderstood)) throw error;
    return { head, body: rejoined(read), decision: { ...decision, reason: 'not-understood', note: error.message } };
  }
}

function withLength(head: ResponseHead, body: Buffer): ResponseHead {
  return body.length === 0 && head.status !== 200
    ? head
    : head.withFields(head.fields.with('Content-Length', String(body.length)));
}
