import { setMaxListeners } from 'node:events';
import { isIP } from 'node:net';
import { BoundedMap } from '../../../collections/bounded-map';
import { codeOf, messageOf, Problem } from '../../../http/problem';
import type { Candidates, Network } from './network';
import { abortable } from './abortable';

/** In seconds. `unknown` is for the system's resolver, which gives no TTL. */
const TTL = { least: 1, most: 300, unknown: 10, failure: 2 };

/** Shares look-ups that are under way, and keeps their answers. */
export class DnsCache {
  private readonly names = new BoundedMap<string, Lookup>(4096);
  private readonly running = new Set<Lookup>();

  constructor(
    private readonly network: Pick<Network, 'resolve'>,
    private readonly now: () => number = () => performance.now(),
  ) {}

  /** Resolves as soon as there is an address to try. Rejects with a Problem. */
  async resolve(host: string, signal: AbortSignal): Promise<Candidates> {
    if (isIP(host)) return { addresses: [host] };
    const known = this.names.get(host);
    const lookup = known && this.now() < known.expires ? known : this.start(host);
    lookup.waiting++;
    try {
      await abortable(lookup.first, signal);
      const { addresses } = lookup;
      if (!this.running.has(lookup)) return { addresses };
      return { addresses, later: lookup.ended.then(() => lookup.addresses.filter((one) => !addresses.includes(one))) };
    } catch (error) {
      if (signal.aborted && lookup.waiting === 1) lookup.cancel();
      if (signal.aborted)
        throw new Problem('dns_timeout', `The name ${host} was not resolved within timeouts.connect.`);
      if (codeOf(error) === 'ETIMEOUT') throw new Problem('dns_timeout', `No DNS server answered for ${host}.`);
      throw new Problem('dns_error', `The name ${host} cannot be resolved (${codeOf(error) ?? messageOf(error)}).`, {
        cause: error,
      });
    } finally {
      lookup.waiting--;
    }
  }

  close(): void {
    for (const lookup of this.running) lookup.cancel();
  }

  private start(host: string): Lookup {
    const lookup = new Lookup(host, this.network, this.now);
    this.names.set(host, lookup);
    this.running.add(lookup);
    const forget = (): boolean => this.running.delete(lookup);
    lookup.signal.addEventListener('abort', forget);
    void lookup.ended.then(() => lookup.stop());
    return lookup;
  }
}

class Lookup {
  addresses: readonly string[] = [];
  /** While nothing is found, a later request starts afresh after this, in case the network has changed. */
  expires: number;
  waiting = 0;
  /** Settles when there are addresses, or will be none. */
  readonly first: Promise<void>;
  /** Never rejects. */
  readonly ended: Promise<void>;
  private readonly stopping = new AbortController();
  readonly signal = this.stopping.signal;

  constructor(host: string, network: Pick<Network, 'resolve'>, now: () => number) {
    const { signal } = this;
    // A long search list can leave a query behind for each domain.
    setMaxListeners(0, signal);
    this.expires = now() + 1000 * TTL.unknown;
    let succeed!: () => void;
    let fail!: (error: unknown) => void;
    this.first = new Promise((resolve, reject) => ([succeed, fail] = [resolve, reject]));
    const found = (addresses: string[], ttl: number = TTL.unknown): void => {
      if (signal.aborted) return;
      this.addresses = addresses;
      this.expires = now() + 1000 * Math.min(Math.max(ttl, TTL.least), TTL.most);
      succeed();
    };
    const run = async (): Promise<void> => {
      const addresses = await network.resolve(host, { signal, found });
      if (addresses.length === 0) throw new Error('no address');
      if (this.addresses.length === 0) found(addresses);
    };
    this.ended = run().catch((error: unknown) => {
      if (!signal.aborted) this.expires = now() + 1000 * TTL.failure;
      fail(error);
    });
  }

  /** Ends the queries that are still out. */
  stop(): void {
    this.stopping.abort();
  }

  cancel(): void {
    this.expires = -Infinity;
    this.stop();
  }
}
