/** A packet's length and its band. */
const HEADER_SIZE = 5;
const MESSAGE_BAND = 2;
/** An empty piece of the pack, which git sends itself while it has nothing to say. */
const KEEPALIVE = Buffer.from('0005\x01', 'latin1');

/**
 * The answer to a fetch, with a keepalive in place of each message that git would print after `remote:`. What is not
 * made of packets stays as it is.
 */
export async function* withoutMessages(answer: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let held: Buffer | undefined;
  /** How much of the last packet is still to come. */
  let left = 0;
  let isMessage = false;
  for await (const chunk of answer) {
    const bytes: Buffer = held ? Buffer.concat([held, chunk]) : chunk;
    let start = isMessage ? left : 0;
    let next = left;
    while (next + 4 <= bytes.length) {
      const text = bytes.toString('latin1', next, next + 4);
      const length = /^[\da-f]{4}$/i.test(text) ? Math.max(parseInt(text, 16), 4) : Infinity;
      if (length >= HEADER_SIZE && next + HEADER_SIZE > bytes.length) break;
      isMessage = length >= HEADER_SIZE && length < Infinity && bytes[next + 4] === MESSAGE_BAND;
      if (isMessage) {
        if (start < next) yield bytes.subarray(start, next);
        yield KEEPALIVE;
        start = next + length;
      }
      next += length;
    }
    left = Math.max(next - bytes.length, 0);
    held = next < bytes.length ? bytes.subarray(next) : undefined;
    if (start < Math.min(next, bytes.length)) yield bytes.subarray(start, next);
  }
  if (held) yield held;
}
