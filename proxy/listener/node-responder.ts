import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Decision } from '../../policy/decision';
import type { Fields } from '../../http/fields';
import type { Problem } from '../../http/problem';
import { hasContent, type ResponseHead } from '../../policy/caching/response';
import { endsConnection, type Responder, type ResponderListener } from '../contract';
import { breakOff } from '../splice';
import { headText } from './socket-responder';

const NO_BYTES = Buffer.alloc(0);

/** Writes one response through `node:http`, which keeps pipelined responses in order. */
export class NodeResponder implements Responder {
  listener: ResponderListener | undefined;
  private isFramed = true;
  private hasWritten = false;

  constructor(
    private readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly mustClose: () => boolean,
  ) {
    response.sendDate = false;
    // RFC 9112 §9.3 and §6.1: a proxy gives an HTTP/1.0 client neither a persistent connection nor chunks.
    if (request.httpVersion !== '1.1') response.shouldKeepAlive = response.useChunkedEncodingByDefault = false;
    response.on('drain', () => this.listener?.drained());
  }

  interim(head: ResponseHead): void {
    if (head.status === 100) return this.request.headers.expect ? this.response.writeContinue() : undefined;
    // Node's own methods cover only 102 and a 103 of their own making. An interim response may be dropped, and is
    // while an earlier response still has the socket.
    this.response.socket?.write(`${headText(head)}\r\n`, 'latin1');
  }

  head({ status, statusText, fields }: ResponseHead, _: Decision, problem: Problem | undefined): void {
    const { request, response } = this;
    const length = fields.get('content-length');
    const hasBody = hasContent(request.method!, status);
    const isChunked = hasBody && length === undefined && request.httpVersion === '1.1';
    this.isFramed = isChunked || length !== undefined;
    // Content-Length goes last, because Node re-encodes a Content-Disposition that follows it.
    const { lines } = (isChunked ? fields : fields.without('trailer')).endingWith('content-length');
    if (endsConnection(problem) || this.mustClose()) response.shouldKeepAlive = false;
    response.writeHead(status, statusText, lines as string[]);
    // An empty write sends the head and, unlike flushHeaders, as Latin-1.
    if (hasBody) queueMicrotask(() => this.hasWritten || this.write(NO_BYTES));
  }

  write(bytes: Buffer): boolean {
    this.hasWritten = true;
    return this.response.write(bytes);
  }

  end(trailers?: Fields): void {
    this.hasWritten = true;
    if (trailers) this.response.addTrailers(trailers.pairs());
    this.response.end();
  }

  destroy(): void {
    const { socket } = this.response;
    if (!this.hasWritten) this.write(NO_BYTES);
    if (!socket) this.response.destroy();
    else if (this.isFramed) socket.destroySoon();
    else breakOff(socket);
  }
}
