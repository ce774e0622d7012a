import { BoundedMap } from '../../../collections/bounded-map';
import { parseTarget } from '../../../http/target';
import type { EntryFilter } from '../../entry';
import { hashOf } from './format';

const NAME = /^(\d{15})\.(soft|hard)\.(all|(?:url|host|tag|prefix-\d{1,6})-[0-9a-f]{64})$/;

/** Part of the store format: the name of its object says all, so a listing is enough to know the purges. */
interface NamedPurge {
  readonly time: number;
  readonly soft: boolean;
  /** Its filter, hashed because a URL can hold a secret. */
  readonly target: string;
}

export function nameOf({ time, soft, target }: NamedPurge): string {
  return `${String(time).padStart(15, '0')}.${soft ? 'soft' : 'hard'}.${target}`;
}

export function purgeNamed(name: string): NamedPurge | undefined {
  const [, time, kind, target] = NAME.exec(name) ?? [];
  return target ? { time: Number(time), soft: kind === 'soft', target } : undefined;
}

export function targetOf(filter: EntryFilter): string {
  if ('url' in filter) return `url-${hashOf(filter.url)}`;
  if ('prefix' in filter) return `prefix-${filter.prefix.length}-${hashOf(filter.prefix)}`;
  if ('host' in filter) return `host-${hashOf(filter.host.replace(/^\[(.*)\]$/, '$1'))}`;
  return 'tag' in filter ? `tag-${hashOf(filter.tag)}` : 'all';
}

/** Purges, by what they cover. */
export class PurgeSet {
  private readonly latest: Map<string, { soft: number; hard: number }>;
  private readonly prefixLengths = new Set<number>();

  constructor(capacity: number = Infinity) {
    this.latest = new BoundedMap(capacity);
  }

  add({ time, soft, target }: NamedPurge): void {
    const times = this.latest.get(target) ?? { soft: 0, hard: 0 };
    const kind = soft ? 'soft' : 'hard';
    this.latest.set(target, { ...times, [kind]: Math.max(times[kind], time) });
    if (target.startsWith('prefix-')) this.prefixLengths.add(Number(target.split('-')[1]));
  }

  /** The strongest purge after `stamp` that covers a response. */
  since(stamp: number, key: string, tags: readonly string[]): 'hard' | 'soft' | undefined {
    if (this.latest.size === 0) return undefined;
    const { host, authority } = parseTarget(key).origin;
    const filters: EntryFilter[] = [
      { all: true },
      { url: key },
      { host },
      { host: authority },
      ...tags.map((tag) => ({ tag })),
      ...[...this.prefixLengths].map((length) => ({ prefix: key.slice(0, length) })),
    ];
    const found = filters.flatMap((filter) => this.latest.get(targetOf(filter)) ?? []);
    return (['hard', 'soft'] as const).find((kind) => found.some((times) => times[kind] > Math.max(0, stamp)));
  }
}
