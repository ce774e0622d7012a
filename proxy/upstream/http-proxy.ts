import { EventEmitter } from 'node:events';
import { Agent, type ClientRequest, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import util from 'node:util';
import type HttpProxy from 'http-proxy';
import { Fields } from '../../http/fields';
import type { Link } from './dialer';
import type { Outgoing } from './wire';

/** Idle connections are dropped before most origins would, as a POST that meets a dead one cannot be retried. */
const IDLE_TIME = 4000;

interface RelayOptions {
  readonly outgoing: Outgoing;
  /** The content, already under way. */
  readonly body: Readable;
  /** Requests with the same name can share connections. Without one, the request gets its own. */
  readonly poolName: string | undefined;
  readonly maxHeadSize: number;
  dial(): Promise<Link>;
}

type AgentOptions = { relay: RelayOptions };

/** Where each of the relay's connections leads. */
export const originAddresses = new WeakMap<Socket, string>();

/** Node's keep-alive agent, with connections from the dialer. */
class DialingAgent extends Agent {
  declare addRequest: (request: ClientRequest, options: object) => void;

  override getName(options?: object): string {
    return (options as AgentOptions).relay.poolName ?? 'single';
  }

  override createConnection(options: object, done?: (error: Error | null, socket: Socket) => void): undefined {
    (options as AgentOptions).relay.dial().then(
      ({ socket, address }) => {
        originAddresses.set(socket, address);
        done!(null, socket);
      },
      (error: Error) => done!(error, undefined as never),
    );
  }
}

/**
 * The only module that touches http-proxy. As it comes, http-proxy rewrites the target, sends a chunked DELETE with
 * `Content-Length: 0`, forwards hop-by-hop fields and leaves the origin's socket open when the client leaves. So it
 * is given a stand-in for the client's request with no target, fields or real method; those are set on the outgoing
 * request, which the caller gets in order to read the response and to destroy it.
 */
export class HttpProxyRelay {
  private proxy: HttpProxy | undefined;
  private readonly pooling = new DialingAgent({ keepAlive: true, timeout: IDLE_TIME });
  private readonly single = new DialingAgent({ keepAlive: false });

  open(relay: RelayOptions): ClientRequest {
    const { request, path, lines } = relay.outgoing;
    const pool = relay.poolName === undefined ? this.single : this.pooling;
    let opened!: ClientRequest;
    const agent = {
      protocol: 'http:',
      keepAlive: true,
      addRequest(outgoing: ClientRequest, options: object): void {
        opened = Object.assign(outgoing, { path, maxHeaderSize: relay.maxHeadSize, maxHeadersCount: 0 });
        setFields(outgoing, new Fields(lines), request.upload !== undefined);
        pool.addRequest(outgoing, { ...options, relay });
      },
    };
    const standIn = Object.assign(new EventEmitter(), { method: 'POST', url: '/', headers: {}, socket: {} });
    const options = { target: { host: 'origin' }, method: request.method, toProxy: true, selfHandleResponse: true };
    (this.proxy ??= loadHttpProxy().createProxyServer()).web(
      standIn as unknown as IncomingMessage,
      { finished: true } as ServerResponse,
      { ...options, agent, buffer: relay.body },
      // The caller listens for errors on the request.
      () => {},
    );
    return opened;
  }
}

function setFields(outgoing: ClientRequest, fields: Fields, hasContent: boolean): void {
  const isChunked = hasContent && !fields.has('content-length');
  // Content-Length goes last, because Node re-encodes a Content-Disposition that follows it.
  for (const [name, value] of (isChunked ? fields : fields.without('trailer')).endingWith('content-length').pairs()) {
    if (name === 'Host') outgoing.setHeader(name, value);
    else outgoing.appendHeader(name, value);
  }
  if (isChunked) outgoing.setHeader('Transfer-Encoding', 'chunked');
}

/** http-proxy takes `util._extend` as it loads, and from Node 22 on that prints a warning at its first use. */
function loadHttpProxy(): typeof HttpProxy {
  const legacy = util as unknown as { _extend: unknown };
  const deprecated = legacy._extend;
  legacy._extend = Object.assign;
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    return require('http-proxy') as typeof HttpProxy;
  } finally {
    legacy._extend = deprecated;
  }
}
