import type { Clock, OriginRequest, Upstream } from '../../cache/contract';
import { NO_FLOW, type Sink } from '../../copier/contract';
import { type Dialer, offline } from './dialer/dialer';
import { OriginFetch } from './origin-fetch';
import { Pool } from './pool';
import type { UpstreamConfig } from './dialer/route';
import { type OnUpgrade, relayUpgrade } from './upgrade';
import { newViaMark, outgoing } from './wire';

/** Sends requests to origins. */
export class Transport implements Upstream {
  readonly viaMark = newViaMark();
  requestsSent = 0;
  private readonly pool: Pool;

  constructor(
    private readonly dialer: Dialer,
    private readonly config: () => UpstreamConfig,
    private readonly clock: Clock,
  ) {
    this.pool = new Pool(dialer, config);
  }

  send(request: OriginRequest, sink: Sink): void {
    const { origin } = request.target;
    const { route, settings } = this.config();
    // The dialer refuses too, but a pooled connection would not ask it.
    if (settings.cache.offline && !this.config().isLocal?.(origin)) {
      sink.start(NO_FLOW);
      return queueMicrotask(() => sink.problem(offline(origin.url)));
    }
    this.requestsSent++;
    const parent = origin.scheme === 'http' ? route.httpParentFor(origin) : undefined;
    const wire = outgoing(request, this.viaMark, route, parent);
    new OriginFetch(this.pool, wire, sink, this.clock).send();
  }

  /** Asks the origin to switch to `protocol`. Any answer but a 101 goes to the sink. */
  upgrade(request: OriginRequest, protocol: string, sink: Sink, onUpgrade: OnUpgrade): void {
    const fields = request.fields.plus('Connection', 'Upgrade').plus('Upgrade', protocol);
    this.requestsSent++;
    const parts = { dialer: this.dialer, clock: this.clock, settings: this.config().settings };
    relayUpgrade(
      parts,
      outgoing({ ...request, fields }, this.viaMark, this.config().route, undefined),
      sink,
      onUpgrade,
    );
  }
}
