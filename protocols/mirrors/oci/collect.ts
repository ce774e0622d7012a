import type { Reply } from '../../../cache/contract';
import { type Flow, NO_FLOW } from '../../../copier/contract';
import { Problem } from '../../../http/problem';
import type { ResponseHead } from '../../../policy/caching/response';
import type { Whole } from '../../whole';

/** Twice the manifest that the distribution specification asks registries to take. */
const LARGEST = 8 * 1024 * 1024;

/** Reads a short response for the mirror's own use. */
export function collect(send: (reply: Reply) => void): Promise<Whole> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    let flow: Flow = NO_FLOW;
    let head: ResponseHead;
    send({
      isOpen: true,
      decide() {},
      whole: () => false,
      start: (own) => (flow = own),
      head: (own) => (head = own),
      chunk(bytes) {
        if ((size += bytes.length) <= LARGEST) return void chunks.push(Buffer.from(bytes));
        flow.abort();
        reject(new Problem('http_protocol_error', 'A manifest or token is larger than 8 MiB.'));
      },
      done: () => resolve({ head, body: Buffer.concat(chunks) }),
      problem: reject,
    });
  });
}
