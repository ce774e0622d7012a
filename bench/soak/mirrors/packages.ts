import type { IncomingMessage } from 'node:http';
import { gzipSync } from 'node:zlib';
import { KiB } from '../../harness/units';
import { bytesOf, pathOf } from '../../origins/objects';
import { type Page, type Site, urlOf } from '../site';

export const PACKAGES = 12;
const VERSIONS_LISTED = 60;

export function tarballOf(index: number, version: number): string {
  const id = version * PACKAGES + index;
  return pathOf('keep', KiB + ((id * 7919) % (256 * KiB)), id);
}

/**
 * A package's metadata, with its links below two URLs. An even version is at the registry, which redirects to the
 * tarballs' host. The description is a link too, but not one to rewrite.
 */
export function metadataOf(index: number, latest: number, registry: string, tarballs: string, home: string): object {
  const name = `package-${index}`;
  const versions = Array.from({ length: VERSIONS_LISTED }, (_, age): [string, object] => {
    const version = latest - age;
    const path = tarballOf(index, version);
    const tarball = version % 2 ? tarballs + path : `${registry}/${name}/-/${name}-${version}.tgz`;
    const readme = bytesOf(path, 1, 0, KiB).toString();
    return [`${version}.0.0`, { name, description: home + path, readme, dist: { tarball } }];
  });
  return { name, latest, versions: Object.fromEntries(versions) };
}

/** An npm registry whose packages get new versions. */
export class Packages {
  readonly latest: number[] = Array.from({ length: PACKAGES }, () => VERSIONS_LISTED);

  constructor(
    private readonly site: Site,
    readonly tarballsUrl: string,
  ) {
    site.pageFor = (request) => this.pageFor(request);
  }

  private pageFor({ url, headers }: IncomingMessage): Page {
    const [, number, version] = /^\/package-(\d+)(?:\/-\/.*-(\d+)\.tgz)?$/.exec(url!) ?? [];
    const index = Number(number);
    const latest = this.latest[index];
    if (latest === undefined) return { status: 404 };
    if (version) return { status: 302, fields: { location: this.tarballsUrl + tarballOf(index, Number(version)) } };
    const isZipped = headers['accept-encoding']?.includes('gzip');
    const etag = `"${latest}${isZipped ? '-gzip' : ''}"`;
    const fields = { etag, vary: 'Accept-Encoding', 'cache-control': 'no-cache', 'content-type': 'application/json' };
    if (headers['if-none-match']?.includes(etag)) return { status: 304, fields };
    const body = JSON.stringify(metadataOf(index, latest, urlOf(this.site), this.tarballsUrl, this.tarballsUrl));
    if (!isZipped) return { status: 200, fields, body };
    return { status: 200, fields: { ...fields, 'content-encoding': 'gzip' }, body: gzipSync(body, { level: 1 }) };
  }
}
