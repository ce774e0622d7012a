import type { Random } from '../harness/random';
import type { Scope } from '../harness/scope';
import { GeneratedOrigin } from '../origins/generated';
import { GitHost } from './git/host';
import { Packages } from './mirrors/packages';
import { Registry } from './mirrors/registry';
import { Site, urlOf } from './site';
import { Storage } from './storage';

type Origins = Record<'git' | 'npm registry' | 'container registry', Site> &
  Record<'LFS storage' | 'files' | 'tarballs' | 'layer storage', GeneratedOrigin>;

/** The origins of git and of the mirrors. */
export interface Services {
  readonly origins: Origins;
  readonly git: GitHost;
  readonly packages: Packages;
  readonly registry: Registry;
}

export async function startServices(scope: Scope, directory: string, random: Random): Promise<Services> {
  const origins = {
    git: await Site.start(scope),
    'LFS storage': await GeneratedOrigin.start(scope),
    files: await GeneratedOrigin.start(scope),
    'npm registry': await Site.start(scope),
    tarballs: await GeneratedOrigin.start(scope),
    'container registry': await Site.start(scope),
    'layer storage': await GeneratedOrigin.start(scope),
  };
  return {
    origins,
    git: await GitHost.start(origins.git, new Storage(origins['LFS storage'], random), directory),
    packages: new Packages(origins['npm registry'], urlOf(origins.tarballs)),
    registry: new Registry(origins['container registry'], new Storage(origins['layer storage'], random)),
  };
}

export function mirrorsOf({ origins }: Services): object {
  return {
    downloads: { origin: urlOf(origins.files) },
    packages: { kind: 'npm', origin: urlOf(origins['npm registry']), links: [urlOf(origins.tarballs)] },
    images: { kind: 'oci', origin: urlOf(origins['container registry']) },
  };
}
