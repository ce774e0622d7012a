import type { Target } from '../http/target';
import { isRedirect, type ResponseHead } from '../policy/caching/response';
import type { CacheRequest, Clock } from './contract';
import { type Edit, type EntryFilter, expiring } from './entry';
import type { Store } from './store/store';
import type { Download } from './downloads/download';
import type { Variant } from './variant';

/** The rule action `marksStale`: when an index changes, the files that it lists may have been published again. */
export class Indexes {
  private readonly running = new Map<string, Promise<void>>();

  constructor(
    private readonly store: Store,
    private readonly underWay: readonly { markStale(covers: (key: string) => boolean): void }[],
    private readonly clock: Clock,
    private readonly prefixesOf: (index: Target) => string[],
    private readonly announce: (filter: EntryFilter, index: CacheRequest) => Promise<void> | undefined,
  ) {}

  /** Whether the key is being marked stale now, or is about to be. */
  isMarking(key: string): boolean {
    if (this.running.size > 0) for (const prefix of this.running.keys()) if (key.startsWith(prefix)) return true;
    return false;
  }

  async settle(): Promise<void> {
    await Promise.all(this.running.values());
    // An index that was being written has begun its marking only now.
    await Promise.all(this.running.values());
  }

  /** Compares the content once it is whole: a server without validators sends even an unchanged index again. */
  arrived(request: CacheRequest, { recorder }: Download, before: Variant | undefined): void {
    const { ruling, target } = request;
    if (recorder.variant.head.status !== 200) return this.passed(request, recorder.variant.head);
    if (!ruling.rules.some((rule) => rule.marksStale)) return;
    recorder.onSealing = (sealed, sha256) => {
      if (sha256 !== undefined && sha256 === before?.record.body.sha256) return;
      for (const prefix of this.prefixesOf(target)) this.track(prefix, [sealed]);
    };
    recorder.onComplete = ({ record: { body } }) => {
      const old = before?.record.body;
      if (old?.complete && old.size === body.size && old.crc === body.crc && old.sha256 === body.sha256) return;
      for (const prefix of new Set(this.prefixesOf(target))) this.mark(prefix, request, before !== undefined);
    };
  }

  /** An index that is not stored, or lies behind a redirect, cannot be compared and so counts as changed. */
  passed(request: CacheRequest, { status }: ResponseHead): void {
    const { method, ruling, target } = request;
    if (method !== 'GET' || (status !== 200 && !isRedirect(status)) || !ruling.rules.some((rule) => rule.marksStale))
      return;
    for (const prefix of new Set(this.prefixesOf(target))) this.mark(prefix, request, false);
  }

  /** An index that is merely new to this node is no news to the others. */
  private mark(prefix: string, index: CacheRequest, isNews: boolean): void {
    for (const part of this.underWay) part.markStale((key) => key !== index.key && key.startsWith(prefix));
    const began = this.clock();
    const isLater = ({ record: { requestedAt } }: Variant): boolean =>
      began < requestedAt && requestedAt <= this.clock();
    // The index may lie among its files, and its client may have fetched some before their turn comes here.
    const edit: Edit = (entry) => (entry.key === index.key || entry.variants.every(isLater) ? entry : expiring(entry));
    this.track(prefix, [this.store.rewrite({ prefix }, edit), isNews && this.announce({ prefix }, index)]);
  }

  private track(prefix: string, work: unknown[]): void {
    const done: Promise<void> = Promise.allSettled([this.running.get(prefix), ...work]).then(() => {
      if (this.running.get(prefix) === done) this.running.delete(prefix);
    });
    this.running.set(prefix, done);
  }
}
