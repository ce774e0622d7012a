import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';

/** One request with its response, as an archive recorded them. */
export interface Capture {
  readonly url: string;
  readonly method: string;
  readonly requestFields: Fields;
  readonly response: ResponseHead;
  /** Without any transfer coding. It throws, before its last bytes, if it turns out to be damaged. */
  readonly body: AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** A record that cannot be used, and why. */
export interface Skipped {
  readonly skipped: string;
}
