import type { Reply } from '../../cache/contract';
import { unzipped } from '../../http/content-coding';
import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';
import type { Whole } from '../whole';

export const LARGEST_ANSWER = 64 * 1024;
/** In seconds, where the answer does not say. */
const USUAL_LIFETIME = 60;

/** Passes on a token service's answer as it is, and reads the token in it. */
export class TokenReply extends ForwardingReply {
  private response: ResponseHead | undefined;
  private readonly chunks: Buffer[] = [];
  private size = 0;

  constructor(
    next: Reply,
    private readonly onToken: (token: string) => void,
  ) {
    super(next);
  }

  override whole(): boolean {
    return false;
  }

  override head(head: ResponseHead): void {
    this.response = head;
    super.head(head);
  }

  override chunk(bytes: Buffer, offset: number): void {
    if ((this.size += bytes.length) <= LARGEST_ANSWER) this.chunks.push(Buffer.from(bytes));
    // A client that knows the length uses its token at once, and an HTTP/2 stream may end a moment later.
    if (this.size === this.response?.contentLength) this.read();
    super.chunk(bytes, offset);
  }

  override done(trailers?: Fields): void {
    if (this.size !== this.response?.contentLength) this.read();
    super.done(trailers);
  }

  private read(): void {
    const head = this.response;
    // A token that cannot be read stays unknown, and so counts as a login of its own.
    if (head?.status === 200) readTokenAnswer({ head, body: Buffer.concat(this.chunks) }).tokens.forEach(this.onToken);
  }
}

/** The tokens in a token service's answer, if it can be read, and for how many seconds they hold. */
export function readTokenAnswer({ head, body }: Whole): { tokens: string[]; expiresIn: number } {
  try {
    const text = unzipped(head.fields, body, LARGEST_ANSWER);
    const { token, access_token, expires_in } = JSON.parse(text.toString()) as Record<string, unknown>;
    const tokens = [token, access_token].filter((value) => typeof value === 'string');
    return { tokens, expiresIn: Number(expires_in) || USUAL_LIFETIME };
  } catch {
    return { tokens: [], expiresIn: 0 };
  }
}
