import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pino } from 'pino';
import { startInstance } from '../../server/instance';
import { validateSettings } from '../../config/settings';
import { afterTest, temporaryDirectory } from './cleanup';
import { adminOf, clientOf, rawConnection } from './client';
import { startOrigin } from './origin';

export function settingsFor(directory, config = {}) {
  return validateSettings(
    {
      listen: 0,
      ...config,
      admin: { listen: 0, ...config.admin },
      cache: { dir: 'cache', ...config.cache },
      https: { caDir: 'ca', ...config.https },
      upstream: { retryDelay: '1ms', ...config.upstream },
      // A busy machine must not pass for an outage. A test that freezes Redis sets its own.
      timeouts: { redis: '10s', ...config.timeouts },
    },
    () => directory,
  );
}

export function bodyFilesIn(cacheDirectory) {
  const bodies = join(cacheDirectory, 'bodies');
  return readdirSync(bodies)
    .filter((name) => !name.endsWith('.sums'))
    .map((name) => join(bodies, name));
}

/** An origin, a proxy and a client on loopback, with a clock that moves only when the test says so. */
export async function scene(config = {}, { network, role, origin: given, clock: shared, ...originOptions } = {}) {
  let time = Date.UTC(2030, 0, 1);
  const clock = shared ?? {
    now: () => time,
    advance: (milliseconds) => (time += milliseconds),
    date: (seconds = 0) => new Date(time + seconds * 1000).toUTCString(),
  };
  const directory = temporaryDirectory();
  const origin = given ?? (await startOrigin({ ...originOptions, now: clock.now }));
  const logs = [];
  const log = pino(
    { level: 'info' },
    {
      write: (text) =>
        logs.push(
          ...text
            .trim()
            .split('\n')
            .map((line) => JSON.parse(line)),
        ),
    },
  );
  const start = (changes) =>
    startInstance(settingsFor(directory, { ...config, ...changes }), { log, clock: clock.now, network, role });
  let instance = await start();
  afterTest(() => instance.close(0));
  const proxy = {
    get instance() {
      return instance;
    },
    get url() {
      return instance.url;
    },
    directory,
    cacheDirectory: instance.engine.config.cache.dir,
    caFile: join(directory, 'ca/ca.pem'),
    reload: (changes) => instance.reload(settingsFor(directory, { ...config, ...changes })),
    bodyFiles: () => bodyFilesIn(proxy.cacheDirectory),
    raw: (options) => rawConnection(instance.url, options),
    /** `whileDown` runs between the stop and the start. */
    async restart(changes, whileDown) {
      await instance.close(0);
      await whileDown?.();
      instance = await start(changes);
    },
  };
  const client = clientOf(
    () => instance.url,
    () => origin.url,
  );
  const authorization = config.admin?.token ? { authorization: `Bearer ${config.admin.token}` } : {};
  return { origin, proxy, client, clock, logs, admin: adminOf(() => instance.adminUrl, authorization) };
}

export const FRESH = { 'cache-control': 'max-age=3600' };
