import { createHash, randomUUID } from 'node:crypto';
import { BoundedMap } from '../../../collections/bounded-map';
import { type Entry, type EntryFilter, matchesFilter } from '../../entry';
import type { Purge } from '../outbox';
import type { Redis } from './client';
import type { Stamp } from './entries';

/** The braces keep these keys on one node of a cluster. */
const [STATE, STREAM, SENT] = ['ngcache:1:{purges}:state', 'ngcache:1:{purges}:stream', 'ngcache:1:{purges}:sent'];
/** How long a purge that another process of its node sends too is recognised, in milliseconds. */
const SENT_TIME = 60_000;
const LOG_LENGTH = 10_000;
const PAGE = 2000;
const MOST_BULK_PURGES = 1000;

// A snapshot or a replica may lack purges, whose numbers would then be used again. So a new epoch begins on any other
// server process, and when the log does not hold what the caller has read from it.
// A full Redis always lets a script delete, and lets it go on once it has. That way purges get through.
const EPOCH = `
  local state, stream = KEYS[1], KEYS[2]
  local was = redis.call('HMGET', state, 'epoch', 'seq', 'server', 'marker')
  local server, lost = was[3] or '', not was[1]
  if ARGV[7] == 'info' then
    server = string.match(redis.call('INFO', 'server'), 'run_id:(%w+)') or ''
    lost = lost or (was[3] and was[3] ~= server)
  elseif not redis.REDIS_VERSION_NUM then
    return redis.error_reply('ERR before Redis 7, the Redis user must be allowed INFO')
  end
  local marker = ARGV[9] ~= '' and (lost or (was[4] or '') == ARGV[8]) and ARGV[9]
  lost = lost or marker
  if not lost and was[1] == ARGV[2] then
    local row = ARGV[4] ~= '' and redis.call('XRANGE', stream, ARGV[3] .. '-0', ARGV[3] .. '-0')[1]
    lost = tonumber(was[2]) < tonumber(ARGV[3]) or (row and redis.sha1hex(row[2][2]) ~= ARGV[4])
  end
  if lost then
    redis.call('DEL', stream)
    redis.call('HSET', state, 'epoch', ARGV[1], 'seq', 0, 'bulk', 0, 'server', server)
    if marker then redis.call('HSET', state, 'marker', marker) end
  elseif not was[3] then
    redis.call('HDEL', state, 'none')
    redis.call('HSET', state, 'server', server)
  end`;
const APPEND = `${EPOCH}
  redis.call('HDEL', state, 'none')
  if not redis.call('SET', KEYS[3], 1, 'NX', 'PX', ${SENT_TIME}) then return end
  local seq = redis.call('HINCRBY', state, 'seq', 1)
  if ARGV[6] == 'bulk' then redis.call('HSET', state, 'bulk', seq) end
  redis.call('XADD', stream, 'MAXLEN', '~', ${LOG_LENGTH}, seq .. '-0', 'purge', ARGV[5])`;
const READ = `${EPOCH}
  local now = redis.call('HMGET', state, 'epoch', 'seq', 'bulk')
  local from = now[1] == ARGV[5] and ARGV[6] or '0'
  return { now, redis.call('XRANGE', stream, from .. '-1', '+', 'COUNT', ${PAGE}) }`;

/** A place in the log. Part of the store format: see docs/store.md before changing it. */
export interface Bookmark extends Stamp {
  /** The SHA-1 of the purge that had this number. */
  readonly digest?: string;
}

interface News {
  readonly purges: (Purge & { seq: number })[];
  /** The highest number of a purge that this node can no longer read, or 0. */
  readonly missedUpTo: number;
  readonly hasMore: boolean;
  readonly end: Bookmark;
}

type Reply = [[epoch: string, seq: string, bulk: string], [id: string, fields: [string, string]][]];

/** The fleet's purges in order, as a Redis stream, and what this node remembers of them. */
export class PurgeLog {
  position: Stamp = { epoch: '', seq: 0 };
  private urls = new BoundedMap<string, number>(2 * LOG_LENGTH);
  private bulk: { filter: EntryFilter; seq: number }[] = [];
  /** Shared entries from before this may be covered by a purge that is no longer known. */
  private floor = 0;

  constructor(private readonly redis: Redis) {}

  /** `known` is the furthest that the caller has read, here and in `read`. */
  async append(id: string, purge: Purge, known: Bookmark | undefined): Promise<void> {
    const kind = 'url' in purge.filter ? 'url' : 'bulk';
    await this.run(APPEND, [STATE, STREAM, `${SENT}:${id}`], known, JSON.stringify({ ...purge, id }), kind);
  }

  /** Reads on from `position`. */
  async read(known: Bookmark | undefined): Promise<News> {
    const from = [this.position.epoch, String(this.position.seq)] as const;
    const [[epoch, last, lastBulk], rows] = await this.run<Reply>(READ, [STATE, STREAM], known, ...from);
    const purges = rows.map(([id, [, text]]) => ({ ...(JSON.parse(text) as Purge), seq: parseInt(id) }));
    if (epoch !== this.position.epoch) {
      this.position = { epoch, seq: 0 };
      this.urls.clear();
      this.bulk = [];
      this.floor = 0;
    }
    const firstKnown = purges[0]?.seq ?? Number(last) + 1;
    const missedUpTo = firstKnown > this.position.seq + 1 ? firstKnown - 1 : 0;
    if (missedUpTo > 0) this.floor = Math.max(this.floor, Math.min(missedUpTo, Number(lastBulk)));
    for (const { filter, seq } of purges) {
      if ('url' in filter) this.urls.set(filter.url, seq);
      else if (this.bulk.push({ filter, seq }) > MOST_BULK_PURGES)
        this.floor = Math.max(this.floor, this.bulk.shift()!.seq);
    }
    this.position = { epoch, seq: purges.at(-1)?.seq ?? Number(last) };
    const text = rows.at(-1)?.[1][1];
    const digest = text && sha1(text);
    return { purges, missedUpTo, hasMore: purges.length === PAGE, end: { ...this.position, digest } };
  }

  /** Whether a response that was asked for at `stamp` has been purged since, or may have been. */
  covers(stamp: Stamp, entry: Entry): boolean {
    if (stamp.epoch !== this.position.epoch || stamp.seq < this.floor || stamp.seq < (this.urls.get(entry.key) ?? 0))
      return true;
    return this.bulk.some(({ filter, seq }) => seq > stamp.seq && matchesFilter(filter, entry.key, entry));
  }

  /**
   * Tells one server process from another where INFO is not allowed. From Redis 7 on, a script is neither saved nor
   * replicated, so only the process that was given the log's marker as a script still has it. If this one has not,
   * it gets a new marker, with which a new epoch begins unless another node has replaced the old one meanwhile.
   */
  private async checkMarker(): Promise<[old: string, fresh: string]> {
    const scriptOf = (marker: string): string => `return 1 -- ${marker}`;
    const old = (await this.redis.command<string | null>(STATE, 'HGET', STATE, 'marker')) ?? '';
    if (await this.redis.runsScript(STATE, sha1(scriptOf(old)))) return [old, ''];
    const fresh = randomUUID();
    await this.redis.command(STATE, 'EVAL', scriptOf(fresh), '1', STATE);
    return [old, fresh];
  }

  private async run<Result>(
    script: string,
    keys: string[],
    known: Bookmark | undefined,
    ...values: [string, string]
  ): Promise<Result> {
    const check = [randomUUID(), known?.epoch ?? '', String(known?.seq ?? 0), known?.digest ?? ''];
    const server = this.redis.allowsInfo ? ['info', '', ''] : ['marker', ...(await this.checkMarker())];
    return this.redis.command(STATE, 'EVAL', script, String(keys.length), ...keys, ...check, ...values, ...server);
  }
}

function sha1(text: string): string {
  return createHash('sha1').update(text).digest('hex');
}
