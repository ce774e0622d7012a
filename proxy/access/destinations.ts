import { isIP } from 'node:net';
import type { Reach } from '../../cache/contract';
import { BoundedMap } from '../../collections/bounded-map';
import { Problem } from '../../http/problem';
import { hostAndPort, type Origin } from '../../http/target';
import type { Settings } from '../../config/schema';
import { isLocalhostName, zoneOf } from '../../http/addresses';
import { HostList } from '../../config/host-list';

let reachesMade = 0;

/** What either loopback clients or other clients may reach. */
export class Destinations implements Reach {
  readonly id = String(reachesMade++);
  private readonly allow: HostList;
  private readonly deny: HostList;
  /** Hits ask on every request, so what passed is remembered: the addresses, by origin. */
  private readonly cleared = new BoundedMap<string, Set<string | undefined>>(4096);

  constructor(
    private readonly settings: Settings['access'],
    private readonly isLoopback: boolean,
  ) {
    this.allow = new HostList(settings.allow);
    this.deny = new HostList(settings.deny);
  }

  refusal(origin: Origin, address?: string): Problem | undefined {
    const cleared = this.cleared.get(origin.url);
    if (cleared?.has(address)) return undefined;
    const refusal = this.judge(origin, isIP(origin.host) ? origin.host : address);
    if (!refusal)
      this.cleared.set(
        origin.url,
        (cleared && cleared.size < 32 ? cleared : new Set<string | undefined>()).add(address),
      );
    return refusal;
  }

  tunnelRefusal(origin: Origin): Problem | undefined {
    const allowed = this.allow.match(origin);
    if (this.isLoopback || this.settings.connectPorts.includes(origin.port) || (allowed && allowed !== 'any')) {
      return this.refusal(origin);
    }
    return new Problem('http_request_denied', `CONNECT to port ${origin.port} is not allowed by access.connectPorts.`);
  }

  private judge(origin: Origin, address: string | undefined): Problem | undefined {
    const name = hostAndPort(origin.host, origin.port);
    const allowed = this.allow.match(origin, address);
    const isNamed = allowed !== undefined && allowed !== 'any';
    const denied = this.deny.match(origin, address);
    // A range in the list can only be decided once the name is resolved.
    const mayYetBeAllowed = address === undefined && this.allow.hasRanges;
    if (denied && (denied !== 'any' || !(isNamed || mayYetBeAllowed))) {
      return new Problem('http_request_denied', `${name} is denied by access.deny.`);
    }
    if (!allowed && !this.allow.isEmpty && !mayYetBeAllowed) {
      return new Problem('http_request_denied', `${name} is not in access.allow.`);
    }

    const zone = address ? zoneOf(address) : address === '' && isLocalhostName(origin.host) ? 'loopback' : 'public';
    // Anyone who controls a name under a wildcard could point it at a metadata service.
    const isOpen =
      zone === 'link-local'
        ? allowed === 'range' || allowed === 'exact'
        : zone === 'public' || this.isLoopback || isNamed;
    if (isOpen) return undefined;
    return new Problem(
      'destination_ip_prohibited',
      `${name} is a ${zone} address, which is closed unless access.allow names it.`,
    );
  }
}
