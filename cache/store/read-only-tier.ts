import { emptyEntry, type Entry } from '../entry';
import type { Query } from './catalog';
import { DiskTier } from './disk-tier';
import type { Overlay } from './overlay';
import { readRecords } from './read-entries';
import type { Rewrite } from './write-entries';
import type { Batch } from './write-queue';

/** A directory that may only be read. Edits go to the overlay, and any other write throws `ReadOnly`. */
export class ReadOnlyTier extends DiskTier {
  constructor(
    private readonly overlay: Overlay,
    ...parts: ConstructorParameters<typeof DiskTier>
  ) {
    super(...parts);
  }

  override read(
    keys: readonly string[],
    withUnwritten: (key: string, stored?: Entry) => Entry | undefined,
  ): Promise<(Entry | undefined)[]> {
    return super.read(keys, (key, stored) => withUnwritten(key, this.overlay.over(stored)));
  }

  override async list(query: Query): ReturnType<DiskTier['list']> {
    const { listed, next } = await super.list(query);
    const shown = listed.flatMap(({ entry: stored, hits }) => {
      const entry = this.overlay.over(stored);
      return entry ? { entry, hits } : [];
    });
    return { listed: shown, next };
  }

  override commit(
    take: () => Pick<Batch, 'edits' | 'purged'>,
    committed?: () => void,
  ): Promise<{ rewrites: readonly Rewrite[] }> {
    return this.database.sql.step(async (sql) => {
      const { edits } = take();
      const keys = [...edits.keys()];
      const rewrites = (await readRecords(sql, keys)).map((stored, index) => {
        const [key, before] = [keys[index]!, this.overlay.over(stored)];
        if (stored) this.overlay.note(stored, edits.get(key)!(before ?? emptyEntry(key)));
        return { key, before, after: this.overlay.over(stored) };
      });
      committed?.();
      return { rewrites };
    });
  }

  override async shrink(): Promise<void> {}

  override findOrphans(): Promise<string[]> {
    return Promise.resolve([]);
  }

  override async removeUnlisted(): Promise<void> {}
}
