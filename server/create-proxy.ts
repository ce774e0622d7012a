import { pino } from 'pino';
import { FilterRegistry } from '../proxy/filters/registry';
import type { Filter, FilterHost } from '../proxy/filters/types';
import type { Config } from '../config/schema';
import { validateSettings } from '../config/settings';
import { ConfigError } from '../config/validate';
import { startInstance } from './instance';

/** The keys of the configuration file, with paths relative to the working directory. */
export interface ProxyOptions extends Omit<Config, '$schema' | 'workers'> {
  readonly filters?: readonly Filter[];
}

export interface Proxy extends FilterHost {
  /** Such as `http://127.0.0.1:3128`. */
  readonly url: string;
  readonly adminUrl: string | undefined;
  /** Stops accepting, lets requests in progress finish within `timeouts.shutdown`, and closes the store. */
  close(): Promise<void>;
}

/** Starts a proxy inside this program. It has an admin listener and a log only if `admin` and `log` are given. */
export async function createProxy({ filters: given = [], ...config }: ProxyOptions = {}): Promise<Proxy> {
  const settings = validateSettings(
    { ...config, admin: config.admin ?? { listen: null }, log: config.log ?? { level: 'silent' } },
    () => process.cwd(),
  );
  if (settings.workers !== 1)
    throw new ConfigError('workers: a proxy inside a program is one process; use ngcache serve');
  const filters = new FilterRegistry();
  given.forEach(filters.use);
  const log = pino({ level: settings.log.level, base: undefined }, { write: (text) => process.stderr.write(text) });
  const { url, adminUrl, close } = await startInstance(settings, { log, filters });
  return { url, adminUrl, use: filters.use, close: () => close() };
}
