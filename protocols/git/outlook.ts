import { protocolKey } from '../../cache/protocol-key';
import { formatSize } from '../../config/quantities';
import type { Decision } from '../../policy/decision';
import type { OutlookOf } from '../outlook';
import { ADVERTISEMENT, UPLOAD_PACK } from './remote';
import { isGitInstalled } from './scratch/git-command';

const MOST_COUNTED = 1000;

/** For a repository's URL, and for its two addresses. */
export const gitOutlook: OutlookOf = async ({ target, ruling }, { store, settings, traceOf }) => {
  const address = [ADVERTISEMENT, UPLOAD_PACK].find(({ path }) => target.url.endsWith(path));
  const url = address ? target.url.slice(0, -address.path.length) : target.url.replace(/\/$/, '');
  const { listed } = await store.list({ prefix: protocolKey(url, 'git/packs/'), sort: 'url', limit: MOST_COUNTED });
  const packs = listed.flatMap(({ entry }) => entry.variants.slice(0, 1));
  const hasRefs = Boolean((await store.load(protocolKey(url, 'git/refs')))?.variants.length);
  const storedAt = Math.max(0, ...packs.map(({ record }) => record.receivedAt));
  const listing = await traceOf(url + ADVERTISEMENT.path, storedAt);
  const post = await traceOf(url + UPLOAD_PACK.path, storedAt);
  const isStored = hasRefs || packs.length > 0;
  if (ruling.bypass || ruling.deny || !(address ?? (isStored || post || listing))) return undefined;

  // A clone begins with the listing, which is of interest only if the clone ended there.
  const hasEndedThere = listing && listing.status !== 200 && listing.time > (post?.time ?? 0);
  const last = address === ADVERTISEMENT || (!address && hasEndedThere) ? listing : post;
  const size = formatSize(packs.reduce((sum, { record }) => sum + record.body.size, 0));
  const notes = [
    `Of this git repository, ${packs.length === 1 ? '1 pack is' : `${packs.length} packs are`} stored, with ${size}.`,
    hasRefs ? 'Its refs are recorded for offline use.' : 'Its refs are not recorded.',
  ];
  if (!settings.presets.includes('git'))
    notes.push('This takes the git preset, which is on under "ngcache run" and off in these settings.');
  const predict = async (): Promise<Decision> => {
    if (!(await isGitInstalled())) return { result: settings.cache.offline ? 'error' : 'pass', reason: 'no-git' };
    if (settings.cache.offline)
      return hasRefs ? { result: 'hit', reason: 'offline' } : { result: 'error', reason: 'offline-miss' };
    if (address === ADVERTISEMENT) return { result: 'pass', reason: 'refs' };
    return packs.length > 0 ? { result: 'revalidated', reason: 'authorised' } : { result: 'miss', reason: 'uri-miss' };
  };
  return { isStored, last, decision: await predict(), notes };
};
