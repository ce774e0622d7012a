import type { EntrySummary } from '../shapes';

/** These have media types that say little, such as application/octet-stream. */
const NAMES: readonly (readonly [url: RegExp, name: string])[] = [
  [/#ngcache\/git\/packs\//, 'git pack'],
  [/#ngcache\/git\/refs$/, 'git refs'],
  [/#ngcache\/git\/(?:private-)?pack-list$/, 'git pack list'],
  [/#ngcache\/lfs\//, 'Git LFS object'],
  [/#ngcache\/lock\//, 'locked version'],
  [/\/v2\/.+\/blobs\/sha256:/, 'image blob'],
  [/\/v2\/.+\/manifests\/sha256:/, 'image manifest'],
  [/\/v2\/.+\/manifests\/[^/]+$/, 'image tag'],
];

/** What an entry holds, in a few words. */
export function typeOf({ url, status, contentType }: EntrySummary): string {
  if (status !== null && status >= 300) return `${status} response`;
  return NAMES.find(([pattern]) => pattern.test(url))?.[1] ?? contentType?.replace(/^application\//, '') ?? '';
}
