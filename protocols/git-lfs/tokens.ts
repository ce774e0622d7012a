import { createHmac, randomBytes, randomUUID, timingSafeEqual } from 'node:crypto';
import { link, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type * as z from 'zod';
import type { Client } from '../../cache/contract';
import { parseJson, shapes } from './batch';
import type { tokenShape } from './shapes';

/** No script in a web page can set a field that begins with `Sec-`, and views hide one that ends in `Token`. */
export const TOKEN_FIELD = 'Sec-Ngcache-Token';
const KEY_LENGTH = 32;

/** What a batch answer said of one object. The client carries it to the download, so any worker can serve that. */
export type Grant = z.infer<typeof tokenShape>;

/** Signs grants, each for one URL and one client. Processes that share a cache directory share the key. */
export class Tokens {
  private constructor(private readonly key: Buffer) {}

  /** Where the directory cannot take a key, the tokens hold in this process alone. */
  static async open(directory: string): Promise<Tokens> {
    const path = join(directory, 'lfs.key');
    const own = randomBytes(KEY_LENGTH);
    const key = await readFile(path)
      .catch(() => createOnce(path, own))
      .catch(() => own);
    return new Tokens(key.length === KEY_LENGTH ? key : own);
  }

  issue(grant: Grant, url: string, client: Client): string {
    const payload = Buffer.from(JSON.stringify(grant)).toString('base64url');
    return `${payload}.${this.sign(payload, url, client).toString('base64url')}`;
  }

  isGenuine(token: string, url: string, client: Client): boolean {
    const [payload = '', signature = ''] = token.split('.');
    const [given, expected] = [Buffer.from(signature, 'base64url'), this.sign(payload, url, client)];
    return given.length === expected.length && timingSafeEqual(given, expected);
  }

  private sign(payload: string, url: string, { address, user }: Client): Buffer {
    return createHmac('sha256', this.key)
      .update(JSON.stringify([payload, url, address, user]))
      .digest();
  }
}

/** What a token claims, genuine or not. */
export function grantIn(token: string): Grant | undefined {
  return parseJson(shapes().tokenShape, Buffer.from(token.split('.', 1)[0]!, 'base64url'));
}

/** Resolves to what the file holds: of processes that try at once, one wins. */
async function createOnce(path: string, bytes: Buffer): Promise<Buffer> {
  const draft = `${path}.${randomUUID()}`;
  try {
    await writeFile(draft, bytes, { flush: true, mode: 0o600 });
    await link(draft, path).catch(() => {});
    return await readFile(path);
  } finally {
    await rm(draft, { force: true });
  }
}
