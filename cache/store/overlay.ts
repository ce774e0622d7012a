import { BoundedMap } from '../../collections/bounded-map';
import { type Entry, isWorthKeeping } from '../entry';
import { Variant, type VariantRecord } from '../variant';

/** A response whose newer fields are forgotten counts as stale. */
const MOST_UPDATES = 20_000;

/**
 * The edits that a read-only directory could not take, laid over what is read from it. They name responses and not
 * URLs, so what another process stores later shows through.
 */
export class Overlay {
  private readonly removed = new Set<string>();
  private readonly changed = new Set<string>();
  private readonly updates = new BoundedMap<string, VariantRecord>(MOST_UPDATES);

  over(stored: Entry | undefined): Entry | undefined {
    if (!stored || this.removed.size + this.changed.size === 0) return stored;
    const variants = stored.variants.flatMap((variant) => {
      const { record, bytes } = variant;
      if (this.removed.has(responseName(stored, record))) return [];
      const name = versionName(stored, record);
      if (!this.changed.has(name)) return variant;
      return new Variant({ ...(this.updates.get(name) ?? { ...record, expired: true }), body: record.body }, bytes);
    });
    const entry = { ...stored, variants };
    return isWorthKeeping(entry) ? entry : undefined;
  }

  /** Takes note of what an edit has made of the stored entry. Variants that it added are not kept. */
  note(stored: Entry, edited: Entry): void {
    for (const { record } of stored.variants) {
      const kept = edited.variants.find((variant) => variant.record.lineage === record.lineage)?.record;
      if (!kept) this.removed.add(responseName(stored, record));
      else if (kept !== record) {
        this.changed.add(versionName(stored, record));
        this.updates.set(versionName(stored, record), kept);
      }
    }
  }
}

const responseName = ({ key }: Entry, { lineage }: VariantRecord): string => `${lineage} ${key}`;

/** It changes when another process validates the response or marks it stale. */
const versionName = (entry: Entry, record: VariantRecord): string =>
  `${record.receivedAt} ${record.expired} ${responseName(entry, record)}`;
