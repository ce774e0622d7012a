import { startBucket } from '../../support/bucket';
import { originCertificate } from '../../support/certificates';
import { startOrigin } from '../../support/origin';
import { serve } from '../../support/process';
import { scene } from '../../support/scene';
import { mirrorsOf, PRESETS, rulesOf } from './model-site';

// A stage is a proxy with the rules of some sites, and the hosts of those sites. A step that needs something which
// its stage lacks, such as `advance`, does nothing there.

async function startHosts(now, options) {
  const [front, mirror, second] = await Promise.all([0, 1, 2].map(() => startOrigin({ now, ...options })));
  return { front, mirror, second };
}

const cacheOf = (sites, offline = false) => ({ offline, record: sites.some((site) => site.isRecorded) });
const configOf = (sites, hosts) => ({
  presets: PRESETS,
  access: { ownNames: ['cache.test'] },
  cache: cacheOf(sites),
  mirrors: Object.assign({}, ...sites.map((site) => mirrorsOf(site, hosts))),
  rules: sites.flatMap((site) => rulesOf(site, hosts)),
});

export async function oneProcess(sites, { isHttp2 } = {}) {
  let time = Date.UTC(2030, 0, 1);
  const now = () => time;
  const { tls, caFile: ca } = isHttp2 ? await originCertificate() : {};
  const hosts = await startHosts(now, { tls, isHttp2 });
  const config = { ...configOf(sites, hosts), upstream: { ca } };
  const { proxy, client, admin } = await scene(config, { origin: hosts.front, clock: { now } });
  return {
    hosts,
    client,
    admin,
    now,
    advance: (seconds) => (time += seconds * 1000),
    restart: (offline) => proxy.restart({ cache: cacheOf(sites, offline) }),
    reload: (offline) => proxy.reload({ cache: cacheOf(sites, offline) }),
  };
}

export async function twoWorkers(sites) {
  const hosts = await startHosts(Date.now);
  const { client, admin } = await serve(hosts.front, {
    ...configOf(sites, hosts),
    workers: 2,
    upstream: { retryDelay: '1ms' },
  });
  return { hosts, client, admin, now: Date.now };
}

/** Two runners that take turns from step to step, with nothing in common but a bucket. */
export async function twoRunners(sites) {
  const { config: shared } = await startBucket();
  let time = Date.UTC(2030, 0, 1);
  const now = () => time;
  const hosts = await startHosts(now);
  const cache = { ...cacheOf(sites), ...shared.cache, bucketWithCredentials: true };
  const start = () => scene({ ...configOf(sites, hosts), ...shared, cache }, { origin: hosts.front, clock: { now } });
  const runners = [await start(), await start()];
  let directories = 0;
  const stage = {
    hosts,
    now,
    advance: (seconds) => (time += seconds * 1000),
    /** A runner that starts has heard of every purge. Every other time, it has lost its directory. */
    async nextStep() {
      await runners[0].admin.stats();
      const [{ proxy, client, admin }] = runners.reverse();
      await proxy.restart({ cache: { ...cache, dir: `cache-${Math.floor(directories++ / 4)}` } });
      Object.assign(stage, { client, admin });
    },
  };
  return stage;
}
