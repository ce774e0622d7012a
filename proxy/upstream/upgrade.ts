import { EventEmitter } from 'node:events';
import { Agent, type ClientRequest, type IncomingMessage, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import util from 'node:util';
import type HttpProxy from 'http-proxy';
import type { Clock } from '../../cache/contract';
import type { Sink } from '../../copier/contract';
import { Fields } from '../../http/fields';
import { ParseFailure } from '../../http/parse-failure';
import { Problem } from '../../http/problem';
import { repairResponse } from '../../http/repair';
import { hasContent, type ResponseHead } from '../../policy/caching/response';
import type { Settings } from '../../config/schema';
import type { Dialer, Link } from './dialer/dialer';
import { describeFailure, silence } from './failures';
import { incoming, type Outgoing } from './wire';

/** Takes over the connection after a 101. `protocol` is the origin's Upgrade field. */
export type OnUpgrade = (head: ResponseHead, protocol: string, socket: Socket) => void;

interface Parts {
  readonly dialer: Dialer;
  readonly clock: Clock;
  readonly settings: Settings;
}

/** Asks the origin to switch protocols, on a connection of its own. Any answer but a 101 goes to the sink. */
export function relayUpgrade(
  { dialer, clock, settings }: Parts,
  outgoing: Outgoing,
  sink: Sink,
  onUpgrade: OnUpgrade,
): void {
  const { target, client, method } = outgoing.request;
  let link: Link | undefined;
  let response: IncomingMessage | undefined;
  let isOver = false;
  const abort = (): void => {
    isOver = true;
    link?.socket.destroy();
  };
  const fail = (error: unknown): void => {
    if (isOver) return;
    abort();
    sink.problem(describeFailure(error, target.origin));
  };
  const headOf = ({ statusCode: status = 0, statusMessage = '', rawHeaders }: IncomingMessage): ResponseHead => {
    const received = new Fields(rawHeaders);
    const framed = received.has('transfer-encoding') ? received.without('content-length') : received;
    const repaired = repairResponse(status, framed, hasContent(method, status));
    if (repaired instanceof ParseFailure) throw new Error(repaired.reason);
    const statusText = statusMessage.replace(/[^\x20-\x7e]/g, '');
    return incoming(outgoing, { ...repaired, status, statusText }, clock(), link!.address);
  };
  const receive = (answer: IncomingMessage): void => {
    let offset = 0;
    if (answer.statusCode! < 200) throw new Error('a 101 that names no protocol');
    response = answer.on('error', fail);
    answer.on('data', (bytes: Buffer) => isOver || sink.chunk(bytes, (offset += bytes.length) - bytes.length));
    answer.on('end', () => isOver || (abort(), sink.done()));
    sink.head(headOf(answer));
  };
  const takeOver = (answer: IncomingMessage, socket: Socket, early: Buffer): void => {
    const head = headOf(answer);
    isOver = true;
    if (early.length > 0) socket.unshift(early);
    onUpgrade(head, answer.headers.upgrade ?? '', socket.setTimeout(0).off('timeout', onSilence));
  };
  const onSilence = (): void => void (response?.isPaused() || fail(silence(target.origin, response !== undefined)));
  /** An exception in one of Node's event handlers would end the process. */
  const guarded =
    <Parameters extends unknown[]>(step: (...parameters: Parameters) => void) =>
    (...parameters: Parameters): void => {
      try {
        if (!isOver) step(...parameters);
      } catch (error) {
        fail(error);
      }
    };

  const resume = (): void => {
    // A timeout that came during the pause does not come again by itself.
    if (response?.isPaused()) link!.socket.setTimeout(settings.timeouts.origin);
    response?.resume();
  };

  sink.start({ abort, pause: () => response?.pause(), resume });
  dialer
    .dial(target.origin, client.reach, 'upgrade', outgoing.via)
    .then((dialled) => {
      link = dialled;
      if (isOver) return abort();
      link.socket.setTimeout(settings.timeouts.origin).on('timeout', onSilence);
      const listen = (made: ClientRequest): void => {
        address(made, outgoing);
        made.on('response', guarded(receive)).on('upgrade', guarded(takeOver));
      };
      open(method, agentFor(link.socket, settings.limits.headSize), guarded(listen), fail);
    })
    .catch((error) => fail(Problem.from(error)));
}

let httpProxy: typeof HttpProxy | undefined;

/**
 * As it comes, http-proxy rewrites the target, forwards hop-by-hop fields and leaves the origin's socket open when
 * the client leaves. So it is given a stand-in for the client's request, and the target and fields are set on the
 * request that it makes.
 */
function open(
  method: string,
  agent: Agent,
  onRequest: (made: ClientRequest) => void,
  onError: (error: Error) => void,
): void {
  const buffer = new PassThrough();
  const standIn = Object.assign(new EventEmitter(), { method: 'POST', url: '/', headers: {}, socket: {} });
  const proxy = (httpProxy ??= loadHttpProxy()).createProxyServer().once('proxyReq', (made) => {
    onRequest(made);
    buffer.end();
  });
  const options = { target: { host: 'origin' }, method, toProxy: true, selfHandleResponse: true, agent, buffer };
  proxy.web(standIn as unknown as IncomingMessage, { finished: true } as ServerResponse, options, onError);
}

function address(made: ClientRequest, { path, fields }: Outgoing): void {
  made.path = path;
  for (const [name, value] of fields.pairs()) {
    if (name === 'Host') made.setHeader(name, value);
    else made.appendHeader(name, value);
  }
}

/** An agent that has only this connection. */
function agentFor(socket: Socket, maxHeaderSize: number): Agent {
  const agent: Agent & { addRequest?(made: ClientRequest, ...rest: unknown[]): void } = new Agent({ keepAlive: true });
  agent.createConnection = () => socket;
  // Lenient like the codec. That is safe here: the answer is never stored, and the connection never reused.
  // http-proxy passes on no such options. A Node that does not call this method parses strictly.
  const lenient = { maxHeaderSize, maxHeadersCount: 0, insecureHTTPParser: true };
  const add = agent.addRequest?.bind(agent);
  if (add) agent.addRequest = (made, ...rest) => add(Object.assign(made, lenient), ...rest);
  return agent;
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
