import { sizeOf } from '../origins/objects';
import type { Framer, Progress } from './contract';
import { authorityOf, type Route } from './route';

const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
const [DATA, HEADERS, RST_STREAM, SETTINGS, GOAWAY, WINDOW_UPDATE] = [0, 1, 3, 4, 7, 8];
const [END_STREAM, END_HEADERS, ACK] = [1, 4, 1];
const INITIAL_WINDOW_SIZE = '\x00\x04';
const HEAD_LENGTH = 9;
/** As in h2load: flow control holds no body back. */
const WINDOW = 2 ** 30;

/**
 * As much of HTTP/2 (RFC 9113) as it takes to count bodies, one stream at a time. A whole client costs more per byte
 * than the fastest server. An answer is right if its body has the object's size.
 */
export class Http2Framer implements Framer {
  private readonly head = Buffer.alloc(HEAD_LENGTH);
  private headLength = 0;
  private remaining = 0;
  private isOpen = false;
  private stream = -1;
  private expected = 0;
  private received = 0;

  constructor(
    private readonly route: Route,
    private readonly reply: (bytes: string) => void,
  ) {}

  request(path: string): string {
    const credit = frame(WINDOW_UPDATE, 0, 0, uint32(this.received || WINDOW));
    [this.stream, this.expected, this.received] = [this.stream + 2, sizeOf(path), 0];
    // RFC 7541 appendix A: GET, https, and then :authority and :path with values of under 127 bytes.
    const fields = `\x82\x87\x01${counted(authorityOf(this.route))}\x04${counted(path)}`;
    return this.opening() + credit + frame(HEADERS, END_STREAM | END_HEADERS, this.stream, fields);
  }

  take(chunk: Buffer): Progress {
    let progress: Progress = 'more';
    for (let at = 0; at < chunk.length;) {
      if (this.headLength < HEAD_LENGTH) {
        this.head[this.headLength++] = chunk[at++]!;
        if (this.headLength < HEAD_LENGTH) continue;
        this.remaining = this.head.readUIntBE(0, 3);
      }
      const skipped = Math.min(this.remaining, chunk.length - at);
      at += skipped;
      if ((this.remaining -= skipped) > 0) break;

      this.headLength = 0;
      const [type, flags] = [this.head[3]!, this.head[4]!];
      if (type === RST_STREAM || type === GOAWAY) return 'wrong';
      if (type === SETTINGS && !(flags & ACK)) this.reply(this.opening() + frame(SETTINGS, ACK, 0, ''));
      if (type === DATA) this.received += this.head.readUIntBE(0, 3);
      if ((type === DATA || type === HEADERS) && flags & END_STREAM) {
        progress = this.received === this.expected ? 'done' : 'wrong';
      }
    }
    return progress;
  }

  /** Goes before whatever is sent first, which may be the answer to the server's settings. */
  private opening(): string {
    if (this.isOpen) return '';
    this.isOpen = true;
    return PREFACE + frame(SETTINGS, 0, 0, INITIAL_WINDOW_SIZE + uint32(WINDOW));
  }
}

function frame(type: number, flags: number, stream: number, payload: string): string {
  return uint32(payload.length).slice(1) + String.fromCharCode(type, flags) + uint32(stream) + payload;
}

function uint32(value: number): string {
  return String.fromCharCode(...[24, 16, 8, 0].map((shift) => (value >>> shift) & 0xff));
}

function counted(value: string): string {
  return String.fromCharCode(value.length) + value;
}
