import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';

/** What ngcache notes of a response beyond HTTP, in the WARC field `Ngcache-Marks`. */
export type Mark = 'stale' | 'offline-only';

/** One request with its response, as an archive recorded them. */
export interface Capture {
  readonly url: string;
  readonly method: string;
  readonly requestFields: Fields;
  readonly response: ResponseHead;
  readonly marks?: readonly Mark[];
  /** The name under which it is also kept for a lock file, from `Ngcache-Locked-As`. */
  readonly lockedAs?: string;
  /** Without any transfer coding. It throws, before its last bytes, if it turns out to be damaged. */
  readonly body: AsyncIterable<Buffer> | Iterable<Buffer>;
}

/** A record that cannot be used, and why. */
export interface Skipped {
  readonly skipped: string;
}
