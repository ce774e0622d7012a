import { join } from 'node:path';
import { parse } from 'jsonc-parser';
import type { Tool } from '../tool';

/** Composer reads the common variables, unless its configuration names roots. */
export const composer: Tool = {
  commands: /^composer(?:\.phar)?$/,
  doesWithout: [
    // Install counts and the audit
    /^POST https:\/\/packagist\.org\/(?:downloads|api\/security-advisories)\//,
    /^GET https:\/\/getcomposer\.org\/versions$/,
  ],
  inspect(user) {
    const { COMPOSER = 'composer.json', COMPOSER_HOME, COMPOSER_CAFILE } = user.environment;
    const homes = COMPOSER_HOME ? [COMPOSER_HOME] : [join(user.configHome, 'composer'), '~/.composer'];
    const paths = user.read([COMPOSER, ...homes.map((home) => join(home, 'config.json'))]).flatMap((text) => {
      const { cafile, capath } = (parse(text) as { config?: Record<string, unknown> } | undefined)?.config ?? {};
      return [cafile, capath].filter((path) => typeof path === 'string');
    });
    const roots = user.read([COMPOSER_CAFILE, ...paths]);
    return { roots, connect: ({ bundle }) => (roots.length > 0 ? { COMPOSER_CAFILE: bundle } : {}) };
  },
};
