import { unzipSync } from 'node:zlib';
import type { Reply } from '../../cache/contract';
import type { Fields } from '../../http/fields';
import type { ResponseHead } from '../../policy/caching/response';
import { ForwardingReply } from '../../proxy/forwarding-reply';

const LARGEST_ANSWER = 64 * 1024;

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
    super.chunk(bytes, offset);
  }

  override done(trailers?: Fields): void {
    if (this.response?.status === 200) tokensIn(this.response, Buffer.concat(this.chunks)).forEach(this.onToken);
    super.done(trailers);
  }
}

/** A token that cannot be read stays unknown, and so counts as a login of its own. */
function tokensIn({ fields }: ResponseHead, body: Buffer): string[] {
  try {
    const text = fields.has('content-encoding') ? unzipSync(body, { maxOutputLength: LARGEST_ANSWER }) : body;
    const { token, access_token } = JSON.parse(text.toString()) as Record<string, unknown>;
    return [token, access_token].filter((value) => typeof value === 'string');
  } catch {
    return [];
  }
}
