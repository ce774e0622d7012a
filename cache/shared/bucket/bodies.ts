import { crc32 } from 'node:zlib';
import type { ByteRange } from '../../../http/range-set';
import { formatRange } from '../../../http/ranges';
import { type S3Client, textsIn } from './client';
import { blockSizeOf, type BucketBody } from './format';

export const PART_SIZE = 8 * 1024 * 1024;
const MOST_PARTS = 10_000;
const PARTS_AT_ONCE = 3;
/** How much one request reads, and how many are under way for one reader. */
const READ_SIZE = 4 * 1024 * 1024;
const READS_AT_ONCE = 3;
/** Lifecycle rules go by age, so an older body is uploaded again for a new record. In milliseconds. */
const RENEW_AFTER = 86_400_000;
/** Joining the parts can take S3 a while, in timeouts. */
const PATIENCE_TO_JOIN = 10;

/** The bodies in the bucket, each named by its SHA-256. */
export class Bodies {
  private readonly deleting = new Map<string, Promise<unknown>>();

  constructor(
    private readonly client: S3Client,
    private readonly mayDelete: () => boolean,
    private readonly onDamage: (sha256: string) => void,
  ) {}

  /** Uploads a body, unless it is there. S3 shows an object only once it is whole. */
  async write(sha256: string, size: number, chunks: AsyncIterable<Buffer>): Promise<BucketBody> {
    const name = `bodies/${sha256}`;
    const sums: number[] = [];
    const block = blockSizeOf(size);
    const partSize = block * Math.ceil(Math.max(PART_SIZE, size / MOST_PARTS) / block);
    async function* summed(): AsyncGenerator<Buffer> {
      for await (const part of inPieces(chunks, partSize)) {
        for (let start = 0; start < part.length; start += block) sums.push(crc32(part.subarray(start, start + block)));
        yield part;
      }
    }
    await this.deleting.get(name);
    const isNeeded = size > 0 && !(await this.isRecent(name, size));
    if (isNeeded && size > partSize) {
      await this.writeParts(name, summed());
    } else {
      const headers = { 'X-Amz-Content-Sha256': sha256 };
      for await (const body of summed()) if (isNeeded) await this.client.send({ method: 'PUT', name, headers, body });
    }
    const packed = Buffer.alloc(4 * sums.length);
    sums.forEach((sum, index) => packed.writeUInt32BE(sum, 4 * index));
    return { sha256, size, sums: packed.toString('base64') };
  }

  /** Whole blocks, each checked. Throws if the body is gone or damaged, or the bucket fails. */
  async *read(body: BucketBody, range: ByteRange): AsyncGenerator<Buffer> {
    const step = Math.max(READ_SIZE, blockSizeOf(body.size));
    const reads: Promise<Buffer>[] = [];
    for (let start = range.start; start < range.end || reads.length > 0;) {
      // The first goes alone: the body may be gone, or its reader may want no more.
      const isFirst = start === range.start;
      const atOnce = isFirst ? 1 : READS_AT_ONCE;
      for (; start < range.end && reads.length < atOnce; start += step) {
        reads.push(this.readPiece(body, { start, end: Math.min(start + step, range.end) }, isFirst));
        reads.at(-1)!.catch(() => {});
      }
      yield await reads.shift()!;
    }
  }

  private async readPiece(body: BucketBody, range: ByteRange, isFirst: boolean): Promise<Buffer> {
    const name = `bodies/${body.sha256}`;
    const length = range.end - range.start;
    const headers = length === body.size ? undefined : { Range: formatRange(range) };
    const call = { method: 'GET', name, headers, limit: length } as const;
    const answer = await (isFirst ? this.client.sendAwaited(call) : this.client.send(call));
    if (!answer) throw new Error('The body is no longer in the bucket.');
    if (answer.body.length === length && isIntact(body, answer.body, range.start)) return answer.body;
    this.onDamage(body.sha256);
    // Or the next upload would take it for done. Only that upload waits for this.
    if (this.mayDelete() && !this.deleting.has(name)) {
      const deleting = Promise.allSettled([this.client.send({ method: 'DELETE', name })]);
      this.deleting.set(
        name,
        deleting.then(() => this.deleting.delete(name)),
      );
    }
    throw new Error('The body in the bucket is damaged.');
  }

  private async isRecent(name: string, size: number): Promise<boolean> {
    const { head } = (await this.client.send({ method: 'HEAD', name })) ?? {};
    const timeOf = (field: string): number => Date.parse(head?.fields.get(field) ?? '');
    return head?.contentLength === size && timeOf('date') - timeOf('last-modified') < RENEW_AFTER;
  }

  private async writeParts(name: string, parts: AsyncIterable<Buffer>): Promise<void> {
    const { client } = this;
    const begun = await client.send({ method: 'POST', name, query: { uploads: '' } });
    const [uploadId = ''] = textsIn(String(begun!.body), 'UploadId');
    const put = async (body: Buffer, number: number): Promise<string> => {
      const query = { partNumber: String(number), uploadId };
      const { head } = (await client.send({ method: 'PUT', name, query, body }))!;
      return `<Part><PartNumber>${number}</PartNumber><ETag>${head.fields.get('etag')}</ETag></Part>`;
    };
    const sent: Promise<string>[] = [];
    try {
      for await (const part of parts) {
        sent.push(put(part, sent.length + 1));
        sent.at(-1)!.catch(() => {});
        await sent.at(-PARTS_AT_ONCE);
      }
      const list = (await Promise.all(sent)).join('');
      const body = Buffer.from(`<CompleteMultipartUpload>${list}</CompleteMultipartUpload>`);
      await client.send({ method: 'POST', name, query: { uploadId }, body, patience: PATIENCE_TO_JOIN });
    } catch (error) {
      // Nobody waits for this: a lifecycle rule removes the parts that are left.
      client.send({ method: 'DELETE', name, query: { uploadId } }).catch(() => {});
      throw error;
    }
  }
}

/** The whole blocks that hold a range. */
export function inBlocks({ size }: BucketBody, { start, end }: ByteRange): ByteRange {
  const block = blockSizeOf(size);
  return { start: start - (start % block), end: Math.min(size, Math.ceil(end / block) * block) };
}

/** `offset` is at the start of a block. */
export function isIntact({ size, sums }: BucketBody, bytes: Buffer, offset: number): boolean {
  const block = blockSizeOf(size);
  const expected = Buffer.from(sums, 'base64');
  for (let start = 0; start < bytes.length; start += block)
    if (crc32(bytes.subarray(start, start + block)) !== expected.readUInt32BE((4 * (offset + start)) / block))
      return false;
  return true;
}

/** All but the last have this size. */
export async function* inPieces(chunks: AsyncIterable<Buffer>, size: number): AsyncGenerator<Buffer> {
  let pending: Buffer[] = [];
  let length = 0;
  for await (let chunk of chunks) {
    while (length + chunk.length >= size) {
      yield Buffer.concat([...pending, chunk.subarray(0, size - length)]);
      chunk = chunk.subarray(size - length);
      [pending, length] = [[], 0];
    }
    pending.push(chunk);
    length += chunk.length;
  }
  if (length > 0) yield Buffer.concat(pending);
}
