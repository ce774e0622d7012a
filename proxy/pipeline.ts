import type { Cache } from '../cache/cache';
import type { CacheRequest, Client, Reply } from '../cache/contract';
import { RequestHead } from '../policy/caching/request';
import type { Target } from '../http/target';
import type { AdmittedClient } from './access/access-control';
import { cacheRequest, mirroredRequest } from './cache-request';
import { checkRequest, checkTransport, targetOf } from './checks';
import type { IncomingRequest, Responder } from './contract';
import { denial, Exchange, type ExchangeLog } from './exchange';
import { runFilters } from './filters/chain';
import type { FilterRegistry } from './filters/registry';
import type { Gate } from './gate';
import { answerAsFinalRecipient, countHop } from './max-forwards';
import type { LoadedConfig } from './loaded-config';
import { checkHost, claim, isForMirror } from './mirrors/claims';
import type { FurtherRequest, MirrorKind, Onward } from './mirrors/contract';
import { isConnectionLogin, Pinning } from './pinning';
import type { Protocol } from './protocol';
import type { Tunnels } from './tunnels';
import { withoutUrlLogin } from './url-login';

interface PipelineParts {
  readonly cache: Cache;
  readonly protocols: readonly Protocol[];
  readonly mirrorKinds: readonly MirrorKind[];
  readonly tunnels: Tunnels;
  readonly exchangeLog: ExchangeLog;
  readonly viaMark: string;
  readonly filters: FilterRegistry;
  config(): LoadedConfig;
}

/**
 * The way of every request, whichever front end it came through: admit, check, turn a mirror's path into a URL, filter,
 * apply rules, then a protocol, the cache or a tunnel.
 */
export class Pipeline {
  /** Set by the prefetcher: puts its scan in front of a reply. */
  watchPage: ((request: CacheRequest, reply: Reply) => Reply) | undefined;

  /** Set for a command with a lock file. */
  gate: Gate | undefined;

  constructor(private readonly parts: PipelineParts) {}

  /** Never throws. A hit in memory is answered before this returns. */
  handle(received: IncomingRequest, responder: Responder): void {
    const incoming = withoutUrlLogin(received, this.parts.exchangeLog.clock);
    const exchange = new Exchange(incoming, responder, this.parts.exchangeLog);
    try {
      checkTransport(incoming.peer, this.parts.config().settings.tls);
      const client = this.admit(incoming);
      if (!('then' in client)) return this.direct(exchange, client);
      client
        .then((admitted) => (exchange.isOpen ? this.direct(exchange, admitted) : undefined))
        .catch((error: Error) => exchange.problem(error));
    } catch (error) {
      exchange.problem(error as Error);
    }
  }

  /** Answers what could not be parsed as a request. */
  refuse(incoming: IncomingRequest, responder: Responder, problem: Error): void {
    const { exchangeLog } = this.parts;
    new Exchange(withoutUrlLogin(incoming, exchangeLog.clock), responder, exchangeLog).problem(problem);
  }

  /** A further request that a mirror makes for its client. Never throws. */
  send(client: Client, { method, target, fields, upload, fetcher }: FurtherRequest, reply: Reply): void {
    try {
      const now = this.parts.exchangeLog.clock();
      const head = new RequestHead(fields, now);
      const { rulebook } = this.parts.config();
      const request = mirroredRequest(
        rulebook,
        { method, version: '1.1', upload },
        client,
        target,
        head,
        now,
        target.origin,
      );
      const refusal = client.reach.refusal(target.origin) ?? client.reach.refusal(request.target.origin);
      if (refusal) throw refusal;
      if (request.ruling.deny) throw denial(request.ruling.deny.name);
      this.onward({ ...request, fetcher }, reply);
    } catch (error) {
      reply.problem(error as Error);
    }
  }

  private admit(incoming: IncomingRequest): AdmittedClient | Promise<AdmittedClient> {
    const { peer, head } = incoming;
    if (peer.client) return peer.client;
    const config = this.parts.config();
    const { access } = config;
    const as = isForMirror(incoming, config) ? 'mirror' : 'proxy';
    let authorization = peer.tunnel ? peer.tunnel.authorization : head.received.get('proxy-authorization');
    if (as === 'mirror') authorization ??= head.received.get('authorization');
    if (peer.admitted?.access === access && peer.admitted.authorization === authorization) return peer.admitted.client;
    const remember = (client: AdmittedClient): AdmittedClient =>
      (peer.admitted = { access, authorization, client }).client;
    const client = access.admit(peer.address, authorization, as);
    return 'then' in client ? client.then(remember) : remember(client);
  }

  private direct(exchange: Exchange, client: AdmittedClient): void {
    const { incoming } = exchange;
    const { method } = incoming;
    exchange.client = client;
    const config = this.parts.config();
    checkRequest(incoming, config.settings.limits, this.parts.viaMark);
    if (isForMirror(incoming, config)) return this.mirror(exchange, client);
    if (method === 'OPTIONS' && incoming.target === '*' && !incoming.peer.tunnel)
      return answerAsFinalRecipient(exchange);
    const target = targetOf(incoming);
    exchange.origin = target.origin;
    if (method === 'CONNECT') return this.parts.tunnels.connect(exchange, client, target.origin);
    const head = method === 'TRACE' || method === 'OPTIONS' ? countHop(exchange, incoming.head) : incoming.head;
    const refusal = client.reach.refusal(target.origin);
    if (refusal) throw refusal;
    if (head) this.filter(exchange, client, target, head);
  }

  private mirror(exchange: Exchange, client: AdmittedClient): void {
    const config = this.parts.config();
    const claimed = claim(this.parts.mirrorKinds, config, exchange.incoming, client);
    if ('status' in claimed) {
      exchange.decide({ result: 'local', reason: 'generated' });
      return exchange.answer(claimed.status, claimed.fields, claimed.body);
    }
    const { target, fields } = (exchange.mirrored = claimed);
    exchange.origin = target.origin;
    checkHost(claimed.mirror, config, exchange.incoming, client);
    const refusal = client.reach.refusal(target.origin);
    if (refusal) throw refusal;
    this.filter(exchange, client, target, new RequestHead(fields, exchange.startedAt));
  }

  private filter(exchange: Exchange, client: AdmittedClient, target: Target, head: RequestHead): void {
    const ofPlugins = this.parts.config().plugins.filters;
    const ofProgram = this.parts.filters.filters;
    const own = exchange.incoming.filters;
    if (ofPlugins.length + ofProgram.length === 0 && !own) return this.route(exchange, client, target, head, exchange);
    runFilters([...ofPlugins, ...ofProgram, ...(own ?? [])], exchange, client, target, head)
      .then(
        (passed) => passed && exchange.isOpen && this.route(exchange, client, passed.target, passed.head, passed.reply),
      )
      .catch((error: Error) => exchange.problem(error));
  }

  private route(exchange: Exchange, client: AdmittedClient, asked: Target, head: RequestHead, reply: Reply): void {
    const { incoming, startedAt, mirrored } = exchange;
    const { rulebook, settings } = this.parts.config();
    const { peer } = incoming;
    const ruled = mirrored
      ? mirroredRequest(rulebook, incoming, client, asked, head, startedAt, mirrored.target.origin)
      : cacheRequest(rulebook, incoming, client, asked, head, startedAt);
    if (isConnectionLogin(ruled.head.fields)) peer.pinning ??= new Pinning();
    const request = (exchange.request = peer.pinning?.apply(ruled) ?? ruled);
    const { target, ruling } = request;
    // A filter or a rule may have sent it elsewhere.
    const refusal = target.origin === exchange.origin ? undefined : client.reach.refusal(target.origin);
    if (refusal) throw refusal;
    if (ruling.deny) throw denial(ruling.deny.name);
    if (mirrored) return mirrored.serve ? mirrored.serve(request, reply, this.onward) : this.onward(request, reply);
    if (incoming.takeSocket)
      return this.parts.tunnels.upgrade(exchange, request, incoming.head.received.get('upgrade')!);
    if (this.gate && ruling.isLocked) return this.gate.handle(request, reply, this.onward);
    for (const protocol of this.parts.protocols) if (protocol.take(request, reply)) return;
    const mayBePage = settings.prefetch.enabled && !peer.client;
    this.parts.cache.handle(request, (mayBePage && this.watchPage?.(request, reply)) || reply);
  }

  private readonly onward: Onward = (request, reply) => {
    if (!this.parts.protocols.some((protocol) => protocol.take(request, reply)))
      this.parts.cache.handle(request, reply);
  };
}
