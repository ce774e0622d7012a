import {
  createServer,
  type IncomingMessage,
  request as httpRequest,
  type Server,
  type ServerResponse,
} from 'node:http';
import { json } from 'node:stream/consumers';
import type { CacheRequest, Reply } from '../../cache/contract';
import { GivenUp } from '../../cache/downloads/resume';
import { type Flow, NO_FLOW, type Sink } from '../../copier/contract';
import { BoundedMap } from '../../collections/bounded-map';
import type { Decision } from '../../policy/decision';
import { Fields } from '../../http/fields';
import { Problem, type ProblemType } from '../../http/problem';
import { RequestHead } from '../../policy/caching/request';
import { type Provenance, ResponseHead } from '../../policy/caching/response';
import { type Rule, Ruling } from '../../policy/rules/ruling';
import { parseTarget } from '../../http/target';
import type { Engine } from '../../proxy/engine';
import { connectPrivately, type PrivateAddress } from './private-socket';

// One worker passes a request to another over a socket that only workers can use. The request has been admitted,
// filtered and ruled on already, so it goes straight into the other's cache.

type Passed = Pick<
  CacheRequest,
  'key' | 'version' | 'reload' | 'priority' | 'sha256' | 'urlCredentials' | 'isAuthorised' | 'fetcher'
> & {
  url: string;
  fields: readonly string[];
  rules: readonly Rule[];
  address: string;
  user: string | undefined;
};

type Answer = { decision: Decision } & (
  | {
      head: [status: number, statusText: string, fields: readonly string[], receivedAt: number, provenance: Provenance];
    }
  | { problem: [type: ProblemType, message: string, status: number] }
);

/** Follows a body as its trailer. Only a worker that has gone leaves it out, so only then is the body resumed. */
type Ending = { trailers: readonly string[] } | { problem: [type: ProblemType, message: string] };

/** The other worker has gone, which says nothing about the origin. */
export class WorkerLost extends Problem {
  constructor() {
    super('connection_terminated', 'A worker stopped while it was answering.');
  }
}

export function handOff(
  owner: PrivateAddress,
  request: CacheRequest,
  sink: Sink,
  onDecision: (decision: Decision) => void,
): void {
  const { key, version, reload, priority, sha256, urlCredentials, target, head, ruling, client } = request;
  const { address, user } = client;
  const passed: Passed = {
    key,
    version,
    reload,
    priority,
    sha256,
    urlCredentials,
    isAuthorised: request.isAuthorised,
    fetcher: request.fetcher,
    url: target.url,
    fields: head.fields.lines,
    rules: ruling.rules,
    address,
    user,
  };
  let response: IncomingMessage | undefined;
  let isOver = false;
  const end = (step: () => void): void => void (isOver || ((isOver = true), step()));
  const lost = (): void => end(() => sink.problem(new WorkerLost()));
  const asking = httpRequest({
    method: 'POST',
    maxHeaderSize: 1024 * 1024,
    createConnection: (_, done) => void connectPrivately(owner).then((socket) => done(null, socket), lost),
  }).end(JSON.stringify(passed));
  sink.start({
    abort: () => end(() => asking.destroy()),
    pause: () => response?.pause(),
    resume: () => response?.resume(),
  });
  asking.on('error', lost).on('response', (incoming) => {
    const answer = decoded<Answer>(incoming.headers.answer as string);
    let offset = 0;
    const finish = (): void => {
      const ending = decoded<Ending>(incoming.trailers.ending!);
      if ('problem' in ending) sink.problem(new GivenUp(...ending.problem));
      else sink.done(new Fields(ending.trailers));
    };
    response = incoming.on('error', lost).on('end', () => end(finish));
    incoming.on('data', (bytes: Buffer) => isOver || sink.chunk(bytes, (offset += bytes.length) - bytes.length));
    onDecision(answer.decision);
    if ('problem' in answer)
      return end(() => sink.problem(new Problem(answer.problem[0], answer.problem[1], { status: answer.problem[2] })));
    const [status, statusText, fields, receivedAt, provenance] = answer.head;
    sink.head(new ResponseHead(status, statusText, new Fields(fields), receivedAt, provenance));
  });
}

export function serveHandOffs(engine: Engine, accept: (request: CacheRequest, reply: Reply) => void): Server {
  const rulings = new BoundedMap<string, Ruling>(1024);
  const serve = async (incoming: IncomingMessage, response: ServerResponse): Promise<void> => {
    const { url, fields, rules, address, user, ...rest } = (await json(incoming)) as Passed;
    const id = JSON.stringify(rules);
    if (!rulings.has(id)) rulings.set(id, rules.length === 0 ? Ruling.none : new Ruling(rules));
    const head = new RequestHead(new Fields(fields), engine.clock());
    const client = engine.config.access.client(address, user);
    const request = {
      ...rest,
      method: 'GET',
      target: parseTarget(url),
      head,
      ruling: rulings.get(id)!,
      client,
      upload: undefined,
    };
    accept(request, replyTo(response));
  };
  return createServer((incoming, response) => void serve(incoming, response).catch(() => response.destroy()));
}

function replyTo(response: ServerResponse): Reply {
  let flow: Flow = NO_FLOW;
  let decision: Decision = { result: 'error', reason: 'failed' };
  const answer = (value: Answer): void => response.writeHead(200, { answer: encoded(value) }).flushHeaders();
  const end = (ending: Ending): void => {
    response.addTrailers({ ending: encoded(ending) });
    response.end();
  };
  response.on('drain', () => flow.resume()).on('close', () => response.writableEnded || flow.abort());
  return {
    get isOpen() {
      return !response.destroyed && !response.writableEnded;
    },
    decide: (next) => (decision = next),
    whole: () => false,
    start: (next) => (flow = next),
    head: ({ status, statusText, fields, receivedAt, provenance }) =>
      answer({ decision, head: [status, statusText, fields.lines, receivedAt, provenance] }),
    chunk: (bytes) => response.write(bytes) || flow.pause(),
    done: (trailers) => end({ trailers: trailers?.lines ?? [] }),
    problem(error) {
      const { type, message, status } = Problem.from(error);
      if (response.headersSent) return end({ problem: [type, message] });
      answer({ decision, problem: [type, message, status] });
      response.end();
    },
  };
}

function encoded(value: Answer | Ending): string {
  return Buffer.from(JSON.stringify(value)).toString('base64');
}

function decoded<Value>(text: string): Value {
  return JSON.parse(Buffer.from(text, 'base64').toString()) as Value;
}
