import type { Clock, OriginRequest, Upstream } from '../../cache/contract';
import { NO_FLOW, type Sink } from '../../copier/contract';
import { BoundedMap } from '../../collections/bounded-map';
import { BodilessRequest } from './bodiless';
import { type Dialer, offline } from './dialer';
import { HttpProxyRelay } from './http-proxy';
import { Pool } from './pool';
import { type OnUpgrade, RelayedRequest } from './relayed';
import type { UpstreamConfig } from './route';
import { newViaMark, type Outgoing, outgoing } from './wire';

/** Sends requests to origins: GET and HEAD with undici, everything else with http-proxy. */
export class Transport implements Upstream {
  readonly viaMark = newViaMark();
  requestsSent = 0;
  private readonly pool: Pool;
  private readonly relay = new HttpProxyRelay();
  /** Origins that send a 100 unasked. RFC 9110 §15.2 says to accept that, and undici does not. */
  private readonly sendsContinue = new BoundedMap<string, true>(1024);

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
    const wire = outgoing(request, this.viaMark, origin.scheme === 'http' ? route.parentFor(origin) : undefined);
    const isBodiless = (request.method === 'GET' || request.method === 'HEAD') && !request.upload;
    if (!isBodiless || this.sendsContinue.has(origin.url)) return this.relayed(wire, sink).send();
    new BodilessRequest(this.pool, wire, sink, this.clock, () => {
      this.sendsContinue.set(origin.url, true);
      this.relayed(wire, sink).send();
    }).send();
  }

  /** Asks the origin to switch to `protocol`. Any answer but a 101 goes to the sink. */
  upgrade(request: OriginRequest, protocol: string, sink: Sink, onUpgrade: OnUpgrade): void {
    const fields = request.fields.plus('Connection', 'Upgrade').plus('Upgrade', protocol);
    this.requestsSent++;
    this.relayed(outgoing({ ...request, fields }, this.viaMark, undefined), sink, onUpgrade).send();
  }

  private relayed(wire: Outgoing, sink: Sink, onUpgrade?: OnUpgrade): RelayedRequest {
    const { relay, dialer, clock } = this;
    return new RelayedRequest({ relay, dialer, clock, settings: this.config().settings }, wire, sink, onUpgrade);
  }
}
