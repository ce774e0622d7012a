import type { IncomingMessage } from 'node:http';
import { KiB, MiB } from '../../harness/units';
import { MEMBERS, userOf } from '../accounts';
import { sha256Of } from '../answers';
import { type Page, type Site, urlOf } from '../site';
import type { Storage, StoredObject } from '../storage';

export const MANIFEST = 'application/vnd.oci.image.manifest.v1+json';
export const PUBLIC_IMAGES = ['open/app', 'open/tool'];
export const PRIVATE_IMAGE = 'team/app';
/** In seconds. */
const TOKEN_LIFE = 60;

export interface Image {
  readonly manifest: string;
  readonly sha256: string;
  /** The configuration, the layer that all images share, and a layer of its own. */
  readonly blobs: readonly [StoredObject, StoredObject, StoredObject];
}

/** A container registry with a token service, which redirects to its storage for blobs. */
export class Registry {
  /** For each repository, all that its tag `stable` has named, oldest first. */
  readonly images: Record<string, Image[]> = {};
  private readonly base: StoredObject;

  constructor(
    private readonly site: Site,
    private readonly storage: Storage,
  ) {
    this.base = storage.add(2 * MiB);
    for (const repository of [...PUBLIC_IMAGES, PRIVATE_IMAGE]) this.push(repository);
    site.pageFor = (request) => this.pageFor(request);
  }

  push(repository: string): void {
    const blobs = [this.storage.add(2 * KiB), this.base, this.storage.add(2 * MiB)] as const;
    const [config, ...layers] = blobs.map(({ sha256, size }) => ({ digest: `sha256:${sha256}`, size }));
    const manifest = JSON.stringify({ schemaVersion: 2, mediaType: MANIFEST, config, layers });
    (this.images[repository] ??= []).push({ manifest, sha256: sha256Of(manifest), blobs });
  }

  private pageFor(request: IncomingMessage): Page {
    const { pathname, searchParams } = new URL(request.url!, urlOf(this.site));
    if (pathname === '/token') {
      const token = btoa(`${userOf(request)} ${searchParams.get('scope')} ${Date.now() + 1000 * TOKEN_LIFE}`);
      return { status: 200, body: JSON.stringify({ token, expires_in: TOKEN_LIFE }) };
    }
    const [, repository = '', type, reference] =
      /^\/v2\/(.+)\/(manifests|blobs)\/(?:sha256:)?(\w+)$/.exec(pathname) ?? [];
    const images = this.images[repository];
    if (!images) return { status: 404 };
    const scope = `repository:${repository}:pull`;
    const token = /^Bearer (.*)/.exec(request.headers.authorization ?? '')?.[1] ?? '';
    const [user = '', granted, expiry] = Buffer.from(token, 'base64').toString().split(' ');
    if (granted !== scope || Number(expiry) < Date.now() || (repository === PRIVATE_IMAGE && !MEMBERS.includes(user))) {
      const challenge = `Bearer realm="${urlOf(this.site)}/token",service="soak",scope="${scope}"`;
      return { status: 401, fields: { 'www-authenticate': challenge } };
    }
    if (type === 'blobs') {
      const isNamed = ({ sha256 }: StoredObject): boolean => sha256 === reference;
      const blob = images.findLast(({ blobs }) => blobs.some(isNamed))?.blobs.find(isNamed);
      return blob ? { status: 307, fields: { location: this.storage.signedUrl(blob) } } : { status: 404 };
    }
    const image = images.findLast(({ sha256 }) => reference === 'stable' || reference === sha256);
    if (!image) return { status: 404 };
    const digest = `sha256:${image.sha256}`;
    const fields = { 'content-type': MANIFEST, 'docker-content-digest': digest, etag: `"${digest}"` };
    return { status: 200, fields, body: image.manifest };
  }
}
