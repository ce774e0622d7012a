import { randomUUID } from 'node:crypto';
import type { Random } from '../harness/random';
import { KiB } from '../harness/units';
import type { GeneratedOrigin } from '../origins/generated';
import { bytesOf, pathOf } from '../origins/objects';
import { sha256Of } from './answers';
import { urlOf } from './site';

/** Its bytes follow from its path, so none are kept. */
export interface StoredObject {
  readonly path: string;
  readonly size: number;
  readonly sha256: string;
}

/** Storage for layers or LFS objects, which serves signed URLs only. No two signatures are the same. */
export class Storage {
  private readonly secret = randomUUID();
  private nextId = 1;

  constructor(
    private readonly origin: GeneratedOrigin,
    private readonly random: Random,
  ) {
    origin.route = ({ url }, response) => {
      const [, path = '', nonce, signature] = /^(.*)\?nonce=(.*)&signature=(.*)$/.exec(url!) ?? [];
      if (signature !== sha256Of(this.secret + path + nonce)) return void response.writeHead(403).end();
      // Only the digest gives this a lifetime.
      response.setHeader('Cache-Control', 'no-transform');
      return path;
    };
  }

  add(largest: number): StoredObject {
    const size = KiB + this.random.below(largest - KiB);
    const path = pathOf('keep', size, this.nextId++);
    return { path, size, sha256: sha256Of(bytesOf(path, 1)) };
  }

  signedUrl({ path }: StoredObject): string {
    const nonce = randomUUID();
    return `${urlOf(this.origin)}${path}?nonce=${nonce}&signature=${sha256Of(this.secret + path + nonce)}`;
  }
}
