import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { HostList } from '../../config/host-list';
import type { Origin } from '../../http/target';

/** Names that no outsider can register. */
const LOCAL_NAME = /^[^.]+$|\.(?:localhost|local|internal|home\.arpa|svc)$/;

/** Tells the names of this proxy from one that a web site has pointed at it (DNS rebinding). */
export class OwnNames {
  private readonly listed: HostList;
  private readonly machine = hostname().toLowerCase();

  constructor(patterns: readonly string[]) {
    this.listed = new HostList(patterns);
  }

  has(origin: Origin): boolean {
    const { host } = origin;
    return isIP(host) !== 0 || LOCAL_NAME.test(host) || host === this.machine || !!this.listed.match(origin);
  }
}
