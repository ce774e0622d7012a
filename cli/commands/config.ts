import { access } from 'node:fs/promises';
import { dirname } from 'node:path';
import { checkAdminSettings } from '../../admin/settings';
import { isSecret } from '../../policy/sharing/credentials';
import { redactUrl } from '../../policy/sharing/redaction';
import { hostAndPort } from '../../http/target';
import { loadConfig } from '../../proxy/loaded-config';
import type { Settings } from '../../config/schema';
import { ConfigError } from '../../config/validate';
import { systemNetwork } from '../../proxy/upstream/dialer/network';
import { configFile, type ConfigSources, loadSettings } from '../../config/sources';
import { createLogger } from '../../server/logger';
import { type JsonOption, print, warn } from '../output';

const HIDDEN = '[hidden]';

/** `ngcache config`: checks the configuration and the files that it names, and prints it as a configuration again. */
export async function config(sources: ConfigSources, options: JsonOption): Promise<void> {
  const settings = await loadSettings(sources);
  checkAdminSettings(settings.admin);
  if (settings.log.file !== null) await checkLogDirectory(dirname(settings.log.file));
  const { cache } = await loadConfig(settings, {
    log: await createLogger('warn', 'stderr'),
    clock: Date.now,
    network: systemNetwork,
  });
  const effective = {
    ...settings,
    $schema: undefined,
    cache: { ...settings.cache, dir: cache.dir, maxObjectSize: Math.floor(cache.maxObjectSize) },
  };
  print(...JSON.stringify(effective, shownIn(settings), options.json ? 0 : 2).split('\n'));
  if (!options.json) warn(`${configFile(sources.file) ?? 'the default configuration'} is valid`);
}

async function checkLogDirectory(directory: string): Promise<void> {
  await access(directory).catch(() => {
    throw new ConfigError(`log.file: the directory ${directory} does not exist`);
  });
}

function shownIn(settings: Settings): (this: unknown, key: string, value: unknown) => unknown {
  // Any field that a rule adds to requests may be a credential, and so may a user name.
  const secrets = new Set<unknown>([
    ...settings.rules.map((rule) => rule.requestFields),
    ...Object.values(settings.mirrors).map(({ login }) => login),
  ]);
  return function (key, value) {
    if (key === 'listen' && value && this !== settings.mirrors)
      return hostAndPort((value as Settings['listen']).host, (value as Settings['listen']).port);
    if (typeof value === 'number') {
      if (this === settings.timeouts || /ttl$|Delay$/i.test(key))
        return inUnits(value, { d: 86_400_000, h: 3_600_000, min: 60_000, s: 1000, ms: 1 });
      return /Size$|Length$|Scan$/.test(key)
        ? inUnits(value, { TiB: 2 ** 40, GiB: 2 ** 30, GB: 1e9, MiB: 2 ** 20, MB: 1e6, KiB: 1024, B: 1 })
        : value;
    }
    if (typeof value !== 'string') return value;
    if (key === 'token' || isSecret(key.toLowerCase()) || secrets.has(this)) return HIDDEN;
    return /^\w+:\/\//.test(value) ? redactUrl(value.replace(/\/\/[^/]*@/, `//${HIDDEN}@`)) : value;
  };
}

/** In the largest unit that loses nothing. */
function inUnits(amount: number, units: Record<string, number>): string {
  const [name, size] =
    Object.entries(units).find(([, unit]) => amount >= unit && amount % unit === 0) ?? Object.entries(units).at(-1)!;
  return `${amount / size}${name}`;
}
