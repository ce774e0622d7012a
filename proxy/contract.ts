import type { Socket } from 'node:net';
import type { Upload } from '../cache/contract';
import type { WireImage } from '../cache/wire-image';
import type { Decision } from '../policy/decision';
import type { Fields } from '../http/fields';
import type { Problem } from '../http/problem';
import type { ReloadMode, RequestHead } from '../policy/caching/request';
import type { ResponseHead } from '../policy/caching/response';
import type { Origin } from '../http/target';
import type { AdmittedClient, AccessControl } from './access/access-control';
import type { CompiledFilter } from './filters/registry';
import type { Pinning } from './pinning';

/** The other end of a client connection. */
export interface Peer {
  readonly address: string;
  /** The client has reached the proxy's port by TLS. */
  readonly isSecure?: boolean;
  /** Set for a request from inside the process, which needs no admission. */
  readonly client?: AdmittedClient;
  /** Set inside a tunnel that the proxy reads: the CONNECT's destination and the credentials it came with. */
  readonly tunnel?: { readonly origin: Origin; readonly authorization: string | undefined };
  /** Set once the client has begun a login that holds for a connection. */
  pinning?: Pinning;
  /** The last admission on this connection, which holds while the access settings and the credentials stay the same. */
  admitted?: { access: AccessControl; authorization: string | undefined; client: AdmittedClient };
}

/** A request as any front end hands it to the pipeline. */
export interface IncomingRequest {
  readonly peer: Peer;
  readonly method: string;
  /** The request target as it was sent. */
  readonly target: string;
  readonly version: string;
  readonly head: RequestHead;
  readonly upload?: Upload;
  readonly reload?: ReloadMode;
  readonly priority?: number;
  /** For this request alone. */
  readonly filters?: readonly CompiledFilter[];
  /** For CONNECT and Upgrade: gives up the connection, after which the responder is no longer used. */
  readonly takeSocket?: () => Socket;
}

/** After a malformed request, what follows on its connection cannot be trusted to be the next one. */
export function endsConnection(problem: Problem | undefined): boolean {
  return problem?.type === 'http_request_error' && (problem.status === 400 || problem.status > 500);
}

/** What a responder tells the exchange that it serves. */
export interface ResponderListener {
  drained(): void;
  left(): void;
}

/** How one protocol writes one response. */
export interface Responder {
  listener: ResponderListener | undefined;
  interim(head: ResponseHead): void;
  /** `problem` is given with the proxy's own error response. */
  head(head: ResponseHead, decision: Decision, problem: Problem | undefined): void;
  /** False asks for a pause until `drained`. */
  write(bytes: Buffer): boolean;
  end(trailers?: Fields): void;
  /** Breaks off in a way that the client cannot take for the end of the body. */
  destroy(error: Error): void;
  /** Sends a whole response from the HTTP/1.1 text of its head, in two pieces. False if it cannot. */
  prebuilt?(head: string, moreHead: string, body: Buffer): boolean;
  /** Whether `image` may be called: it sends the bytes as they are, with no fields of the connection's own. */
  readonly takesImages?: boolean;
  image?(image: WireImage): void;
}
