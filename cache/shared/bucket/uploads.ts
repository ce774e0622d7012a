import { BoundedMap } from '../../../collections/bounded-map';
import { Turns } from '../../../collections/turns';
import type { Variant } from '../../variant';
import type { LocalCache } from '../tiers';
import { PART_SIZE } from './bodies';

const MOST_EXPECTED = 20_000;
const MOST_WAITING = 100_000;
/** Small bodies wait for round trips, and large ones take memory. */
const AT_ONCE = { small: 16, large: 3 };

/** Shares a response as the store has it by then. */
export type Upload = (variant: Variant) => Promise<void>;

interface Lane {
  readonly waiting: (() => void)[];
  free: number;
}

/** Uploads that run beside the requests. They read from the store, so a slow bucket holds up no client. */
export class Uploads {
  readonly backlog = { responses: 0, bytes: 0 };
  /** By lineage: a body may be completed by a later request than the one that began it. */
  private readonly expected = new BoundedMap<string, Upload>(MOST_EXPECTED);
  /** The uploads of a key go in turn, so that an older version does not end up on top. */
  private readonly turns = new Turns();
  private readonly small: Lane = { waiting: [], free: AT_ONCE.small };
  private readonly large: Lane = { waiting: [], free: AT_ONCE.large };

  constructor(private readonly local: LocalCache) {
    local.downloads.onStored = (key, variant) => {
      const upload = this.expected.get(variant.record.lineage);
      if (upload && this.expected.delete(variant.record.lineage)) this.add(key, variant, upload);
    };
    // An upload holds its request, which for a git pack lists all the tags.
    local.downloads.onDropped = ({ record }) => this.expected.delete(record.lineage);
  }

  has(key: string): boolean {
    return this.turns.has(key);
  }

  /** Adds the upload when the body is complete, if it ever is. */
  expect({ record }: Variant, upload: Upload): void {
    this.expected.set(record.lineage, upload);
  }

  add(key: string, variant: Variant, upload: Upload): void {
    const { backlog } = this;
    if (backlog.responses >= MOST_WAITING) return;
    const { size } = variant.record.body;
    const lane = size > PART_SIZE ? this.large : this.small;
    const run = async (): Promise<void> => {
      if (lane.free > 0) lane.free--;
      else await new Promise<void>((resolve) => lane.waiting.push(resolve));
      try {
        // Being written may swap its file for an identical one that the store has already.
        if (variant.record.body.place === 'file') await this.local.store.write();
        const stored = await this.stored(key, variant);
        if (stored) await upload(stored);
      } catch {
        // The client has noted a failure of the bucket, and a body that was evicted meanwhile is none.
      }
      const next = lane.waiting.shift();
      if (next) next();
      else lane.free++;
      backlog.responses--;
      backlog.bytes -= size;
    };
    backlog.responses++;
    backlog.bytes += size;
    void this.turns.take(key, run);
  }

  /** Undefined if it has been purged, evicted or replaced here. */
  async stored(key: string, { record: { lineage } }: Variant): Promise<Variant | undefined> {
    const entry = await this.local.store.load(key);
    return entry?.variants.find(({ isComplete, record }) => isComplete && record.lineage === lineage);
  }

  /** Resolves when those that have been added so far are over. */
  async settle(): Promise<void> {
    await this.local.downloads.settle();
    await this.turns.settleCurrent();
  }
}
