import type { Cache } from '../../cache/cache';
import { isProtocolKey, protocolKey } from '../../cache/protocol-key';
import { everyEntry } from '../../cache/store/every-entry';
import type { Variant } from '../../cache/variant';
import { parseTarget, withoutQuery } from '../../http/target';
import { lfsObjectAt } from '../git-lfs/objects';
import { Copies, copyName } from './copies';
import type { Lock } from './lock';
import { HIDDEN, lockedUrl } from './urls';

/** A stored response that belongs to a lock. */
export interface Locked {
  /** The key that it was first stored under. */
  readonly key: string;
  /** The key that holds it now, if that is another. */
  readonly from?: string;
  readonly variant: Variant;
  /** The name of its copy, for what a newer version could replace. */
  readonly lockedAs?: string;
}

/** What the store has of a lock, whoever it is for. `missing` is told each download or repository that it lacks. */
export async function* contentsOf(cache: Cache, lock: Lock, missing: (url: string) => void): AsyncGenerator<Locked> {
  const copies = new Copies(cache);
  for (const [url, answers] of lock.answers) {
    const object = lfsObjectAt(url);
    const keys = object ? [object.key] : await keysNamed(cache, url);
    const seen = new Set<string>();
    for (const answer of answers) {
      let isFound = false;
      for (const key of keys)
        for (const { key: from, variant } of await copies.find({ key, target: parseTarget(key) }, answer)) {
          isFound = true;
          if (seen.has(variant.record.lineage)) continue;
          seen.add(variant.record.lineage);
          yield { key, from, variant, lockedAs: object ? undefined : copyName(answer) };
        }
      if (!isFound && answer.sha256) missing(url);
    }
  }
  for (const url of lock.repositories.keys()) {
    let isFound = false;
    for await (const { key, variants } of everyEntry(cache.store, { prefix: protocolKey(url, 'git/') }))
      for (const variant of variants.toReversed()) {
        isFound = true;
        yield { key, variant };
      }
    if (!isFound) missing(url);
  }
}

/** The keys that a lock gives this name. */
async function keysNamed({ store }: Cache, url: string): Promise<string[]> {
  if (!url.includes(HIDDEN)) return [url];
  const keys = new Set<string>();
  for await (const { key } of everyEntry(store, { prefix: withoutQuery(url).split(HIDDEN, 1)[0] })) {
    const own = isProtocolKey(key) ? parseTarget(key).url : key;
    if (lockedUrl(own) === url) keys.add(own);
  }
  return [...keys];
}
