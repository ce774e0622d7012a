import type { Settings } from '../config/schema';
import { ConfigError } from '../config/validate';
import { isLoopbackHost } from '../http/addresses';

export function checkAdminSettings({ listen: address, token }: Settings['admin']): void {
  if (!address || isLoopbackHost(address.host) || token !== null) return;
  throw new ConfigError(`admin.listen: ${address.host} is not a loopback address, so admin.token must be set.`);
}
