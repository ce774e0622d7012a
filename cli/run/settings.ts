import type { Settings } from '../../config/schema';
import { PRESET_NAMES } from '../../policy/presets';

/** The user's settings, made into those of a proxy for one command. */
export function privateSettings(settings: Settings): Settings {
  const { https, access, admin, cache, log } = settings;
  return {
    ...settings,
    listen: { host: '127.0.0.1', port: 0 },
    tls: { cert: null, key: null, required: false },
    admin: { ...admin, listen: null },
    access: { ...access, clients: [], users: null },
    https: { ...https, intercept: https.intercept.length > 0 ? https.intercept : ['*'] },
    cache: { ...cache, record: true },
    // This proxy asks for no login, so it must not lend the mirrors' logins to everyone on the machine.
    mirrors: {},
    presets: PRESET_NAMES,
    // The terminal is the command's, so requests are shown only to someone who asks for more than the usual.
    log: { ...log, level: log.level === 'info' ? 'warn' : log.level },
  };
}
