import { BusyMap } from '../policy/busy-map';
import { codeOf, Problem } from '../policy/problem';
import type { Context } from './context';
import { emptyEntry, type EntryFilter, matchesFilter, refreshing } from './entry';
import type { Body } from './store/body';
import { Transfer } from './transfer';
import type { Variant } from './variant';

/** A body file is gone or does not hold what its record says. */
export class BodyLost extends Error {
  constructor() {
    super('The stored body is missing or damaged.');
  }
}

/** The bodies in use in this process, by cache key. Everyone who reads or fills a body shares one Transfer. */
export class Transfers {
  private readonly byKey = new BusyMap<string, Transfer[]>();
  private readonly opening = new Map<string, Promise<void>>();

  constructor(private readonly context: () => Context) {}

  all(): Transfer[] {
    return this.byKey.values().flat();
  }

  has(key: string): boolean {
    return this.byKey.has(key);
  }

  isFilling(key: string): boolean {
    return (
      Boolean(this.arriving(key)?.length) || (this.byKey.get(key)?.some(({ downloads }) => downloads.size > 0) ?? false)
    );
  }

  /** The variants that are arriving, which the store may not know of yet. */
  arriving(key: string): Variant[] | undefined {
    const transfers = this.byKey.size === 0 ? undefined : this.byKey.get(key);
    return transfers?.flatMap(({ hasDownloaded, keeper }) =>
      hasDownloaded && !keeper.isDropped && !keeper.variant.isComplete ? [keeper.variant] : [],
    );
  }

  find(key: string, variant: Variant): Transfer | undefined {
    return this.byKey.get(key)?.find(({ body, keeper }) => body.id === variant.record.body.id && !keeper.isDropped);
  }

  /** For a new response. An older one that it replaces is still delivered to its readers, but not stored. */
  begin(key: string, variant: Variant, body: Body, sha256: string | undefined): Transfer {
    for (const { keeper } of this.byKey.get(key) ?? []) {
      if (!keeper.variant.isComplete && variant.competesWith(keeper.variant)) keeper.drop();
    }
    return this.add(new Transfer(this.context(), key, variant, body, { isStored: false, sha256 }));
  }

  /** Holds the transfer of a stored variant, opening its file if need be. */
  async hold(key: string, variant: Variant): Promise<{ transfer: Transfer; release: () => void }> {
    const id = `${variant.record.body.id} ${key}`;
    let transfer = this.find(key, variant);
    while (!transfer && this.opening.has(id)) {
      await this.opening.get(id);
      transfer = this.find(key, variant);
    }
    if (!transfer) {
      const opened = this.openBody(variant).finally(() => this.opening.delete(id));
      const added = opened.then((body) =>
        this.add(new Transfer(this.context(), key, variant, body, { isStored: true })),
      );
      this.opening.set(
        id,
        added.then(
          () => {},
          () => {},
        ),
      );
      transfer = await added;
    }
    return { transfer, release: transfer.hold() };
  }

  async openBody(variant: Variant): Promise<Body> {
    if (variant.record.body.place === 'row') throw new BodyLost();
    const { store } = this.context();
    const body = await store.openBody(variant).catch((error) => {
      throw codeOf(error) === 'ENOENT' ? new BodyLost() : error;
    });
    if (!variant.isComplete || body.nextMissing(0) === variant.head.contentLength) return body;
    await body.close();
    throw new BodyLost();
  }

  /** Gives a variant newer fields, in the store and in its transfer. */
  refresh(key: string, variant: Variant): void {
    const transfer = this.find(key, variant);
    // Variants with identical content share a body, and so a transfer.
    if (transfer?.keeper.variant.record.lineage === variant.record.lineage) transfer.keeper.update(variant);
    else this.context().store.edit(key, refreshing(variant));
  }

  close(transfer: Transfer): void {
    const { key, body, keeper, hasDownloaded } = transfer;
    const siblings = this.byKey.get(key);
    if (!siblings?.includes(transfer)) return;
    if (siblings.length === 1) this.byKey.delete(key);
    else siblings.splice(siblings.indexOf(transfer), 1);
    if (!body.isOnDisk) return;
    if (hasDownloaded) this.context().store.releaseBody(body, keeper.isStored);
    else void body.close();
  }

  purged(filter: EntryFilter, requestedBy: number): void {
    for (const transfer of 'url' in filter ? (this.byKey.get(filter.url) ?? []) : this.all()) {
      const { key, keeper } = transfer;
      const isCovered = matchesFilter(filter, key, { ...emptyEntry(key), variants: [keeper.variant] });
      if (!isCovered || keeper.variant.record.requestedAt > requestedBy) continue;
      // What is complete and stored is the purge's own business: it may only be marking it stale.
      if (keeper.variant.isComplete) keeper.isDropped = true;
      else transfer.drop('purged');
    }
  }

  /** Resolves when every body that has stopped growing has reached the store. */
  async settle(): Promise<void> {
    await Promise.all(this.all().flatMap((transfer) => transfer.settled ?? []));
  }

  async cancelAll(): Promise<void> {
    for (const transfer of this.all())
      transfer.cancel(new Problem('http_response_incomplete', 'The cache is closing.'));
    await this.settle();
  }

  private add(transfer: Transfer): Transfer {
    const siblings = this.byKey.get(transfer.key);
    if (siblings) siblings.unshift(transfer);
    else this.byKey.set(transfer.key, [transfer]);
    return transfer;
  }
}
