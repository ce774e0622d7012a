import { Readable } from 'node:stream';
import { type Flow, NO_FLOW } from '../../../copier/contract';
import type { ByteRange } from '../../../http/range-set';
import { formatRange } from '../../../http/ranges';
import { unconditionalFields } from '../../../policy/caching/validation';
import { type CacheRequest, originRequest, type Upstream } from '../../contract';
import { inPieces, isIntact } from './bodies';
import { blockSizeOf, type BucketBody } from './format';

/**
 * The blocks that the bucket failed to supply to a client that already has the head. Their checksums show that they
 * are of the same version, so the origin needs neither a validator nor ranges.
 */
export async function* restFromOrigin(
  upstream: Upstream,
  request: CacheRequest,
  body: BucketBody,
  range: ByteRange,
): AsyncGenerator<Buffer> {
  let flow: Flow = NO_FLOW;
  let position = 0;
  const stream = new Readable({ read: () => flow.resume() });
  const fields = unconditionalFields(request.head.fields).plus('Range', formatRange(range));
  upstream.send(originRequest(request, fields), {
    start: (given) => (flow = given),
    head(head) {
      position = head.contentRange?.start ?? 0;
      if (head.status !== 200 && !head.contentRange) stream.destroy(new Error(`The origin answered ${head.status}.`));
    },
    chunk(bytes) {
      const wanted = bytes.subarray(Math.max(0, range.start - position), Math.max(0, range.end - position));
      position += bytes.length;
      if (wanted.length > 0 && !stream.push(wanted)) flow.pause();
    },
    done: () => ((flow = NO_FLOW), stream.push(null)),
    problem: (error) => stream.destroy(error),
  });
  try {
    let offset = range.start;
    for await (const block of inPieces(stream, blockSizeOf(body.size))) {
      if (!isIntact(body, block, offset)) throw new Error('The origin has another version.');
      yield block;
      if ((offset += block.length) === range.end) return;
    }
  } finally {
    flow.abort();
  }
}
