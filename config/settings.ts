import { homedir } from 'node:os';
import { resolve, sep } from 'node:path';
import { type Settings, settingsSchema } from './schema';
import { cacheDirectory, ConfigError, isUrl, type KeyPath, type Locate, validate } from './validate';

/** Checks a configuration and makes its paths absolute. `baseOf` gives the directory that a key's path is relative to. */
export function validateSettings(config: unknown, baseOf: (path: KeyPath) => string, locate?: Locate): Settings {
  const settings = validate(settingsSchema, config, locate);
  const absolute = (file: string | null, ...key: KeyPath): string | null =>
    file === null ? null : resolve(baseOf(key), file.replace(/^~(?=$|[\\/])/, homedir()));
  settings.cache.dir = absolute(settings.cache.dir, 'cache', 'dir');
  settings.access.users = absolute(settings.access.users, 'access', 'users');
  settings.upstream.ca = absolute(settings.upstream.ca, 'upstream', 'ca');
  settings.plugins = settings.plugins.map((plugin) => absolute(plugin, 'plugins')!);
  settings.log.file = absolute(settings.log.file, 'log', 'file');
  for (const key of ['caDir', 'caCert', 'caKey'] as const)
    settings.https[key] = absolute(settings.https[key], 'https', key);
  for (const key of ['cert', 'key'] as const) settings.tls[key] = absolute(settings.tls[key], 'tls', key);
  for (const rule of settings.rules)
    if (rule.include && !isUrl(rule.include)) rule.include = absolute(rule.include, 'rules')!;
  const { caDir } = settings.https;
  if (caDir !== null && `${caDir}${sep}`.startsWith(cacheDirectory(settings) + sep)) {
    const place = [locate?.(['https', 'caDir']), 'https.caDir'].filter(Boolean).join(': ');
    throw new ConfigError(`${place}: must lie outside cache.dir, or a copy of the cache would carry the CA's key`);
  }
  return settings;
}
