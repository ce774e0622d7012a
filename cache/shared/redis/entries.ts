import { crc32 } from 'node:zlib';
import { fingerprint } from '../../../policy/sharing/credentials';
import { supersedes } from '../../../policy/caching/vary';
import { Variant, type VariantRecord } from '../../variant';
import type { BucketBody } from '../bucket/format';
import type { Redis } from './client';

export const CHUNK_SIZE = 256 * 1024;
/** How long Redis keeps what it is given, unless it needs the room, in milliseconds. */
const LIFETIME = 7 * 86_400_000;
/** A holder renews its lease three times in this many milliseconds. */
export const LEASE_TIME = 3000;
const MOST_VARIANTS = 16;
/** The value of a lease that tells others not to wait. */
const GO_AHEAD = 'go-ahead';
const IF_HELD =
  "if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call(ARGV[2], KEYS[1], unpack(ARGV, 3)) end";

/** Where a node stood in the log of purges. */
export interface Stamp {
  readonly epoch: string;
  readonly seq: number;
}

/** Part of the store format: see docs/store.md before changing it. */
export interface SharedVariant {
  /** Its `lineage` names the chunks, and its fields have the length. */
  readonly record: VariantRecord;
  /** From before the origin was asked. */
  readonly stamp: Stamp;
  /** The lease under which chunks are still being added. */
  readonly filling?: string;
  /** The body is in the bucket. A node that does not know this field finds no chunks, which is a miss. */
  readonly inBucket?: BucketBody;
}

/** The fleet's entries, chunks and leases, as keys in Redis. */
export class RedisEntries {
  constructor(private readonly redis: Redis) {}

  async variants(key: string): Promise<SharedVariant[]> {
    return (await this.redis.getRecord<SharedVariant[]>(entryKey(key))) ?? [];
  }

  /** Two nodes that add different variants at the same moment can lose one, which costs a miss. */
  async put(key: string, shared: SharedVariant, now: number): Promise<void> {
    const all = await this.variants(key);
    const others = all.filter(({ record }) => !supersedes(shared.record.selector, record.selector));
    // A slow answer must not replace one that another node got meanwhile.
    const isNewer = ({ record }: SharedVariant): boolean =>
      record.lineage !== shared.record.lineage && new Variant(record).outdates(new Variant(shared.record), now);
    if (all.some((other) => !others.includes(other) && isNewer(other))) return;
    await this.redis.setRecord(entryKey(key), [shared, ...others].slice(0, MOST_VARIANTS), LIFETIME);
  }

  async withdraw(key: string, lineage: string): Promise<void> {
    const others = (await this.variants(key)).filter(({ record }) => record.lineage !== lineage);
    await this.redis.setRecord(entryKey(key), others, LIFETIME);
  }

  async remove(key: string): Promise<void> {
    await this.redis.command(entryKey(key), 'DEL', entryKey(key));
  }

  async putChunk(lineage: string, index: number, bytes: Buffer): Promise<void> {
    const key = chunkKey(lineage, index);
    const sum = Buffer.allocUnsafe(4);
    sum.writeUInt32BE(crc32(bytes, crc32(key)));
    await this.redis.command(key, 'SET', key, Buffer.concat([sum, bytes]), 'PX', String(LIFETIME));
  }

  /** Undefined if it is missing or fails its checksum. */
  async chunk(lineage: string, index: number): Promise<Buffer | undefined> {
    const key = chunkKey(lineage, index);
    const value = await this.redis.getBytes(key);
    return value && value.length >= 4 && value.readUInt32BE() === crc32(value.subarray(4), crc32(key))
      ? value.subarray(4)
      : undefined;
  }

  async removeChunks(lineage: string, length: number): Promise<void> {
    await Promise.all(chunkKeys(lineage, length).map((key) => this.redis.command(key, 'DEL', key)));
  }

  async hasChunks(lineage: string, length: number): Promise<boolean> {
    const keys = chunkKeys(lineage, length);
    return (await Promise.all(keys.map((key) => this.redis.command<number>(key, 'EXISTS', key)))).every(
      (count) => count === 1,
    );
  }

  async acquire(name: string, token: string): Promise<'acquired' | 'held' | 'go-ahead'> {
    const key = leaseKey(name);
    if (await this.redis.command(key, 'SET', key, token, 'NX', 'PX', String(LEASE_TIME))) return 'acquired';
    return (await this.redis.command(key, 'GET', key)) === GO_AHEAD ? 'go-ahead' : 'held';
  }

  async isHeld(name: string): Promise<boolean> {
    return ((await this.redis.command(leaseKey(name), 'GET', leaseKey(name))) ?? GO_AHEAD) !== GO_AHEAD;
  }

  async renew(name: string, token: string): Promise<void> {
    await this.ifHeld(name, token, 'PEXPIRE', String(LEASE_TIME));
  }

  /** With `goAhead`, others stop waiting for each other for a while: the response is not one that they can share. */
  async release(name: string, token: string, goAhead: boolean): Promise<void> {
    await (goAhead
      ? this.ifHeld(name, token, 'SET', GO_AHEAD, 'PX', String(LEASE_TIME))
      : this.ifHeld(name, token, 'DEL'));
  }

  private ifHeld(name: string, token: string, ...command: string[]): Promise<unknown> {
    return this.redis.command(leaseKey(name), 'EVAL', IF_HELD, '1', leaseKey(name), token, ...command);
  }
}

const entryKey = (key: string): string => `ngcache:1:entry:${fingerprint(key)}`;
const leaseKey = (name: string): string => `ngcache:1:lease:${fingerprint(name)}`;
const chunkKey = (lineage: string, index: number): string => `ngcache:1:chunk:${lineage}:${index}`;
const chunkKeys = (lineage: string, length: number): string[] =>
  Array.from({ length: Math.ceil(length / CHUNK_SIZE) }, (_, index) => chunkKey(lineage, index));
