import http2, {
  constants,
  type OutgoingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import type { TLSSocket } from 'node:tls';
import { FIELD_NAME, Fields } from '../../http/fields';
import { isGrpc } from '../../http/grpc';
import { Problem } from '../../http/problem';
import { cleanValues, repairTrailers } from '../../http/repair';
import { escapeTarget } from '../../http/target';
import { RequestHead } from '../../policy/caching/request';
import { hasContent, type ResponseHead } from '../../policy/caching/response';
import type { Peer, Responder, ResponderListener } from '../contract';
import type { ConnectionHost } from './connection';

/** `limits.http2Resets` counts within this many milliseconds. */
const RESET_WINDOW = 10_000;
const UPLOAD_WINDOW = 1024 * 1024;

/** Serves HTTP/2 on a decrypted connection. */
export function serveHttp2(host: ConnectionHost, socket: TLSSocket, peer: Peer): ServerHttp2Session {
  const { limits, timeouts } = host.settings();
  const session = http2.performServerHandshake(socket, {
    settings: {
      maxConcurrentStreams: limits.http2Streams,
      maxHeaderListSize: limits.headSize,
      initialWindowSize: UPLOAD_WINDOW,
    },
    maxHeaderListPairs: 2000,
    maxSendHeaderBlockLength: 2 * limits.headSize,
    // In megabytes. Each stream can have a block of its body waiting.
    maxSessionMemory: 10 + limits.http2Streams,
  });
  let open = 0;
  let resets = { count: 0, since: 0 };
  // Opening and cancelling streams costs a client nothing, and the proxy a trip to the origin each.
  const countReset = (): void => {
    if (Math.abs(host.clock() - resets.since) > RESET_WINDOW) resets = { count: 0, since: host.clock() };
    if (++resets.count > limits.http2Resets)
      session.destroy(new Error('too many resets'), constants.NGHTTP2_ENHANCE_YOUR_CALM);
  };
  session.on('error', () => {});
  session.setTimeout(timeouts.keepAlive);
  session.on('timeout', () => (open === 0 ? session.destroy() : session.setTimeout(timeouts.keepAlive)));
  session.on(
    'stream',
    (stream: ServerHttp2Stream, headers: http2.IncomingHttpHeaders, flags: number, ...[lines]: string[][]) => {
      const { ':method': method = '', ':path': path = '' } = headers;
      const target = escapeTarget(path);
      const head = new RequestHead(requestFields(lines ?? linesOf(headers)), host.clock());
      const timeout = isGrpc(head.fields) ? Math.max(timeouts.tunnel, timeouts.client) : timeouts.client;
      const responder = new Http2Responder(stream, method, head.takesTrailers, timeout, countReset);
      const hasUpload = !(flags & constants.NGHTTP2_FLAG_END_STREAM) && headers['content-length'] !== '0';
      let trailers = Fields.none;
      if (hasUpload)
        stream.on('trailers', (joined: http2.IncomingHttpHeaders, _, ...[raw]: string[][]) => {
          trailers = repairTrailers(new Fields(raw ?? linesOf(joined)));
        });
      else stream.resume();
      open++;
      stream.once('close', () => open--);
      const incoming = {
        peer,
        method,
        target,
        version: '2',
        head,
        upload: hasUpload ? { stream, trailers: () => trailers } : undefined,
      };
      // Both go into an HTTP/1.1 request line.
      if (FIELD_NAME.test(method) && target !== '') host.pipeline.handle(incoming, responder);
      else
        host.pipeline.refuse(
          incoming,
          responder,
          new Problem('http_request_error', 'The request has no valid method and path.'),
        );
    },
  );
  return session;
}

/** For a Node that does not pass the fields as they came, which not every version documents. Repeated ones are joined. */
function linesOf(headers: http2.IncomingHttpHeaders): string[] {
  return Object.entries(headers).flatMap(([name, values = []]) => [values].flat().flatMap((value) => [name, value]));
}

/** RFC 9113 §8.2.3: cookies that were split for compression are joined again. */
function requestFields(lines: string[]): Fields {
  const fields = cleanValues(new Fields(lines)).filter((name) => !name.startsWith(':'));
  return fields.has('cookie') ? fields.with('cookie', fields.all('cookie').join('; ')) : fields;
}

class Http2Responder implements Responder {
  listener: ResponderListener | undefined;
  private trailers: Fields | undefined;
  /** A head that waits for the end of the turn, in case the response ends with it. */
  private unsent: OutgoingHttpHeaders | undefined;
  private isOver = false;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly method: string,
    private readonly takesTrailers: boolean,
    timeout: number,
    onReset: () => void,
  ) {
    const left = (): void => {
      if (this.isOver) return;
      this.isOver = true;
      this.listener?.left();
      onReset();
    };
    // `aborted` comes before the `end` that Node gives a cancelled upload, which must not pass for a whole one.
    stream.on('aborted', left).on('close', left).on('error', left);
    stream.on('drain', () => this.listener?.drained());
    stream.on('wantTrailers', () => this.isWritable && stream.sendTrailers(toHeaders(this.trailers ?? Fields.none)));
    stream.setTimeout(timeout);
    stream.on('timeout', () => {
      const isClientsTurn = stream.writableLength > 0 || (!stream.readableEnded && !stream.isPaused());
      if (isClientsTurn) stream.destroy(new Error('timeouts.client'));
    });
  }

  interim({ status, fields }: ResponseHead): void {
    if (this.isWritable) this.stream.additionalHeaders({ ...toHeaders(fields), ':status': status });
  }

  head({ status, fields }: ResponseHead): void {
    if (!this.isWritable) return;
    // HTTP/2 in Node has no way to send a status beyond 599, which RFC 9110 §15 treats as a 5xx anyway.
    const headers = { ...toHeaders(fields), ':status': status > 599 ? 502 : status };
    const endStream = !hasContent(this.method, status);
    const mayHaveTrailers = this.takesTrailers || !fields.has('content-length') || fields.has('trailer');
    if (endStream || !mayHaveTrailers) return this.stream.respond(headers, { endStream });
    this.unsent = headers;
    process.nextTick(() => this.sendHead(false));
  }

  write(bytes: Buffer): boolean {
    this.sendHead(false);
    return this.isWritable && (this.stream.writableEnded || this.stream.write(bytes));
  }

  end(trailers?: Fields): void {
    this.isOver = true;
    this.trailers = trailers;
    // A gRPC client takes the status from a head only if the stream ends with it.
    this.sendHead(trailers === undefined);
    // What is left of an upload is read and dropped, so that the client gets to its answer.
    this.stream.end().resume();
  }

  destroy(error: Error): void {
    this.isOver = true;
    // Not `close`, which ends the body properly before it resets the stream.
    this.stream.destroy(error);
  }

  private sendHead(endStream: boolean): void {
    const { unsent } = this;
    this.unsent = undefined;
    if (unsent && this.isWritable) this.stream.respond(unsent, { endStream, waitForTrailers: !endStream });
  }

  private get isWritable(): boolean {
    return !this.stream.destroyed && !this.stream.closed;
  }
}

/** Node refuses a second line of many fields, so lines are combined wherever RFC 9110 §5.3 allows. */
function toHeaders(fields: Fields): OutgoingHttpHeaders {
  const headers = Object.create(null) as OutgoingHttpHeaders;
  for (const name of fields.without('http2-settings').names)
    headers[name] ??= name === 'set-cookie' ? fields.all(name) : fields.get(name);
  return headers;
}
