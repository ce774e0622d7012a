import type { CacheSettings } from '../contract';
import type { Store } from '../store/store';
import { BodyLost, type Downloads } from './downloads';
import type { Variant } from '../variant';

/** One body may take this share of the memory tier, and all that are being read together twice as much. */
const LARGEST_SHARE = 1 / 16;
const LARGEST_BODY = 64 * 1024 * 1024;

/** Brings bodies from files into the memory tier. */
export class Promotion {
  private readonly reading = new Map<Variant, Promise<Buffer>>();
  private bytesBeingRead = 0;
  /** A slow reader keeps a body alive after the tier has let go of it, so they are counted until they are collected. */
  private bytesAlive = 0;
  private readonly collected = new FinalizationRegistry<number>((length) => (this.bytesAlive -= length));

  constructor(
    private readonly downloads: Downloads,
    private readonly store: Store,
    private readonly settings: () => CacheSettings,
  ) {}

  /** The whole body, checked. Undefined if it should be streamed instead. */
  read(key: string, variant: Variant): Promise<Buffer> | undefined {
    const known = this.reading.get(variant);
    if (known) return known;
    const length = variant.head.contentLength ?? Infinity;
    const { memorySize } = this.settings();
    const largest = Math.min(LARGEST_BODY, memorySize * LARGEST_SHARE);
    if (this.bytesAlive > memorySize + 2 * largest) return undefined;
    if (!variant.isComplete || length > largest || this.bytesBeingRead + length > 2 * largest) return undefined;
    this.bytesBeingRead += length;
    const result = this.readFile(key, variant, length).finally(() => {
      this.bytesBeingRead -= length;
      this.reading.delete(variant);
    });
    this.reading.set(variant, result);
    return result;
  }

  private async readFile(key: string, variant: Variant, length: number): Promise<Buffer> {
    const { downloads, store } = this;
    const body = await downloads.openBody(key, variant);
    const bytes = await body.readAll(length).finally(() => body.close());
    if (!bytes) throw new BodyLost();
    this.bytesAlive += length;
    this.collected.register(bytes.buffer, length);
    store.promote(key, variant, bytes);
    return bytes;
  }
}
