import type { Settings } from './schema';

/** What listeners, processes and the store are set up with once. */
const NEED_RESTART = [
  'listen',
  'admin.listen',
  'workers',
  'cache.dir',
  'cache.redis',
  'cache.bucket',
  'cache.bucketReadOnly',
  'cache.bucketWithCredentials',
  'timeouts.bucket',
  'timeouts.bucketUploads',
  'limits.redisObjectSize',
  'timeouts.redis',
  'limits.headSize',
  'timeouts.requestHead',
];

type Section = Record<string, unknown>;

/** The wanted settings, but with the running values of those that cannot change, and the keys that this affects. */
export function withoutRestart(running: Settings, wanted: Settings): { settings: Settings; ignored: string[] } {
  const settings = structuredClone(wanted);
  const ignored = NEED_RESTART.filter((key) => {
    const path = key.split('.');
    const name = path.pop()!;
    const [old, next] = [running, settings].map((root) =>
      path.reduce((section, step) => section[step] as Section, root as Section),
    );
    const differs = JSON.stringify(old![name]) !== JSON.stringify(next![name]);
    next![name] = old![name];
    return differs;
  });
  return { settings, ignored };
}
