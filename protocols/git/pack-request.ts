import { createHash } from 'node:crypto';
import { type Fetch, sortedSet } from './wire/commands';
import type { Ref } from './wire/refs';

/** An annotated tag, and what it points to. */
export type Tag = readonly [id: string, peeled: string];

/** A fetch, with all else that decides what its pack holds. Clients with equal ones may have the same pack. */
export interface PackRequest extends Fetch {
  /** The tags that include-tag may add for this client. */
  readonly tags: readonly Tag[];
}

/** The depth that `git fetch --unshallow` asks for. */
const INFINITE_DEPTH = 0x7fffffff;

/** Puts the tags that this client sees in place of include-tag, whose meaning changes with the refs. */
export function packRequest(fetch: Fetch, refs: readonly Ref[]): PackRequest {
  if (!fetch.flags.includes('include-tag')) return { ...fetch, tags: [] };
  const wants = new Set(fetch.wants);
  const peeledOf = new Map(
    refs.flatMap(({ name, id, peeled }) => (peeled && name.startsWith('refs/tags/') ? [[id!, peeled]] : [])),
  );
  const tags = sortedSet(peeledOf.keys()).flatMap((id): Tag[] => (wants.has(id) ? [] : [[id, peeledOf.get(id)!]]));
  if (!fetch.limits.includes('deepen 1') || fetch.flags.includes('deepen-relative')) return withTags(fetch, tags);
  // Here it is known which tags would come, so a tag elsewhere does not make it another request.
  const commits = new Set(fetch.wants.map((id) => peeledOf.get(id) ?? id));
  const added = tags.flatMap(([id, peeled]) => (commits.has(peeled) ? [id] : []));
  return withTags({ ...fetch, wants: sortedSet([...wants, ...added]) }, []);
}

export function withTags(fetch: Fetch, tags: readonly Tag[]): PackRequest {
  return { ...fetch, tags, flags: fetch.flags.filter((flag) => flag !== 'include-tag' || tags.length > 0) };
}

/** The objects from which a pack is gathered. The origin has to allow the client each of them. */
export function rootsOf({ wants, shallows, limits, flags }: Fetch): string[] {
  const depth = Number(limits.find((line) => line.startsWith('deepen '))?.slice('deepen '.length));
  const deepensShallows = depth >= INFINITE_DEPTH || flags.includes('deepen-relative');
  return deepensShallows ? sortedSet([...wants, ...shallows]) : [...wants];
}

/** With its pack, a repository that has the haves has everything that the wants reach. */
export function isUnlimited({ limits, shallows }: Fetch): boolean {
  return limits.length === 0 && shallows.length === 0;
}

export function isFullClone(fetch: Fetch): boolean {
  return isUnlimited(fetch) && fetch.haves.length === 0;
}

/** The name of its entry. Part of the store format. */
export function packName(request: PackRequest): string {
  const { version, format, wants, haves, shallows, limits, flags, isDone, tags } = request;
  const text = JSON.stringify([version, format, wants, haves, shallows, limits, flags, isDone, tags]);
  return `packs/${kindOf(request)}-${createHash('sha256').update(text).digest('hex')}`;
}

/** For an operator who lists the entries. */
function kindOf({ haves, shallows, limits }: Fetch): string {
  if (haves.length > 0) return 'update';
  if (shallows.length > 0 || limits.some((line) => line.startsWith('deepen'))) return 'shallow';
  return limits.length > 0 ? 'partial' : 'full';
}
