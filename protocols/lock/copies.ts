import type { Cache } from '../../cache/cache';
import type { CacheRequest } from '../../cache/contract';
import { fill, readBody } from '../../cache/downloads/bodies';
import { keepAs } from '../../cache/locked-copies';
import { lockedKey } from '../../cache/protocol-key';
import { Variant } from '../../cache/variant';
import { Fields } from '../../http/fields';
import { fingerprint } from '../../policy/sharing/credentials';
import { answerOf, isDownload } from './answers';
import { type Content, contentOf } from '../../http/content-digest';
import { type Answer, described, isSame } from './lock';

/** A stored response that is one of a lock's answers. */
export interface Copy {
  readonly key: string;
  readonly variant: Variant;
  readonly answer: Answer;
}

type Named = Pick<CacheRequest, 'key' | 'target'>;

export function copyName(answer: Answer): string {
  return answer.sha256 ?? fingerprint(`${answer.method} ${described(answer)}`);
}

/**
 * Finds a lock's answers in the store, and keeps them where a newer version does not replace them. A copy is the
 * variant that the cache stored, audience and all, so what may not be stored has none. Its key proves nothing.
 */
export class Copies {
  private readonly contents = new Map<string, Promise<Content | undefined>>();

  constructor(private readonly cache: Cache) {}

  /** Whoever they are for. Those under the URL's own key come first. */
  async find(request: Named, answer: Answer): Promise<Copy[]> {
    const keys = [request.key, lockedKey(request.key, copyName(answer))];
    return (await Promise.all(keys.map((key) => this.under(key, request, answer)))).flat();
  }

  /** Whether the stored bytes, coding and all, are the ones that the lock names. */
  async isCodedAsLocked({ key, variant, answer }: Copy): Promise<boolean> {
    const sha256 = variant.record.body.sha256 ?? (await this.measure(key, variant, Fields.none))?.sha256;
    return sha256 === (answer.coded ?? answer.sha256);
  }

  /** Call it once the cache has had all of the response. */
  async keep(request: CacheRequest, answer: Answer): Promise<void> {
    const { store, downloads } = this.cache;
    // What a URL names by its digest is never replaced.
    if (store.isReadOnly || request.sha256 !== undefined) return;
    await downloads.settle();
    const key = lockedKey(request.key, copyName(answer));
    const all = await this.find(request, answer);
    const kept = all.filter((copy) => copy.key === key).map(({ variant }) => stampOf(variant));
    for (const { variant } of all.toReversed()) if (!kept.includes(stampOf(variant))) keepAs(store, key, variant);
  }

  /** Copies a download from the bucket, if that has one which `mayHave` accepts. True if it did. */
  async takeShared(request: CacheRequest, answer: Answer, mayHave: (variant: Variant) => boolean): Promise<boolean> {
    const { store, downloads, shared, settings } = this.cache;
    if (!answer.sha256 || !store.accepts || answer.size! > settings().maxObjectSize) return false;
    const version = (await shared.findByDigest(request, answer.sha256)).find(({ variant }) => mayHave(variant));
    if (!version) return false;
    const key = lockedKey(request.key, copyName(answer));
    const body = store.createBody(key);
    const empty = { id: body.id, place: 'file', size: 0, complete: false } as const;
    const variant = new Variant({ ...version.variant.record, body: empty });
    const download = downloads.beginAs({ ...request, key }, variant, body);
    return fill(download, variant.head, version.read()).then(
      (dropped) => !dropped,
      () => false,
    );
  }

  private async under(key: string, { target }: Named, answer: Answer): Promise<Copy[]> {
    const { method } = answer;
    const copies: Copy[] = [];
    for (const variant of (await this.cache.store.load(key))?.variants ?? []) {
      const { head } = variant;
      if (!variant.isComplete || head.status !== answer.status || (variant.method ?? method) !== method) continue;
      const content = isDownload(method, head) ? await this.measure(key, variant) : undefined;
      if (isSame(answerOf({ method, target }, head, content), answer)) copies.push({ key, variant, answer });
    }
    return copies;
  }

  /** Undefined if the body is lost. */
  private async measure(key: string, variant: Variant, fields = variant.head.fields): Promise<Content | undefined> {
    const { id, size, sha256 } = variant.record.body;
    const coding = fields.get('content-encoding');
    if (sha256 && coding === undefined) return { size, sha256 };
    const read = (): Promise<Content> => contentOf(fields, readBody(this.cache.downloads, key, variant));
    const name = `${id} ${coding}`;
    const content = this.contents.get(name) ?? read().catch(() => undefined);
    this.contents.set(name, content);
    return content;
  }
}

/** Differs where a copy has to be made anew: for another download, or another audience. */
function stampOf({ record: { lineage, credentials, accepted, guarded } }: Variant): string {
  return JSON.stringify([lineage, credentials, accepted, guarded]);
}
