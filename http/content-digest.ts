import { createHash } from 'node:crypto';
import { PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { decodersFor } from './content-coding';
import type { Fields } from './fields';

export interface Content {
  readonly size: number;
  readonly sha256: string;
}

class Sum {
  size = 0;
  readonly hash = createHash('sha256');

  add(bytes: Buffer): void {
    this.size += bytes.length;
    this.hash.update(bytes);
  }
}

/** The size and SHA-256 of a body without its content coding. One that cannot be decoded counts as it is. */
export class ContentDigest {
  private readonly raw = new Sum();
  private readonly decoded = new Sum();
  private readonly input: PassThrough | undefined;
  private readonly isDecoded: Promise<boolean> | undefined;

  /** Decoding stops beyond `limit` bytes. */
  constructor(fields: Fields, limit: number = Infinity) {
    const decoders = decodersFor(fields) ?? [];
    if (decoders.length === 0) return;
    this.input = new PassThrough();
    const last = decoders.at(-1)!.on('data', (bytes: Buffer) => {
      this.decoded.add(bytes);
      if (this.decoded.size > limit) last.destroy();
    });
    this.isDecoded = pipeline([this.input, ...decoders]).then(
      () => true,
      () => false,
    );
  }

  /** So far. */
  get size(): number {
    return Math.max(this.raw.size, this.decoded.size);
  }

  /** The SHA-256 of the body as it came. Ask for it before `end`. */
  get coded(): string {
    return this.raw.hash.copy().digest('hex');
  }

  async add(bytes: Buffer): Promise<void> {
    const { input } = this;
    this.raw.add(bytes);
    if (!input || input.destroyed || input.write(bytes)) return;
    await new Promise<void>((resolve) => {
      const go = (): void => (input.off('drain', go).off('close', go), resolve());
      input.on('drain', go).on('close', go);
    });
  }

  async end(): Promise<Content> {
    this.input?.end();
    const { size, hash } = (await this.isDecoded) ? this.decoded : this.raw;
    return { size, sha256: hash.digest('hex') };
  }
}

export async function contentOf(fields: Fields, chunks: AsyncIterable<Buffer>, limit?: number): Promise<Content> {
  const digest = new ContentDigest(fields, limit);
  for await (const bytes of chunks) await digest.add(bytes);
  return digest.end();
}
