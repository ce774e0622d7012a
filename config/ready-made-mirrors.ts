import type { PresetName } from '../policy/presets';

export const MIRROR_KIND_NAMES = ['files', 'npm', 'pypi', 'cargo', 'oci'] as const;

export interface ReadyMadeMirror {
  readonly kind: (typeof MIRROR_KIND_NAMES)[number];
  readonly origin: string;
  readonly links?: string[];
  readonly preset?: PresetName;
  readonly forwardLogin?: false;
}

/** For a service that has no logins: one that a client sends is meant for another mirror on the same port. */
const PUBLIC = { forwardLogin: false } as const;
const files = (origin: string, preset: PresetName): ReadyMadeMirror => ({ kind: 'files', origin, preset, ...PUBLIC });
const registries = (...hosts: string[]): Record<string, ReadyMadeMirror> =>
  Object.fromEntries(hosts.map((host) => [host, { kind: 'oci', origin: `https://${host}` }]));

/** What each name of `--mirrors` stands for. A registry's mirror has the name by which images name the registry. */
export const READY_MADE_MIRRORS: Readonly<Record<string, Readonly<Record<string, ReadyMadeMirror>>>> = {
  npm: { npm: { kind: 'npm', origin: 'https://registry.npmjs.org' } },
  pypi: { pypi: { kind: 'pypi', origin: 'https://pypi.org', links: ['https://files.pythonhosted.org'], ...PUBLIC } },
  cargo: {
    cargo: { kind: 'cargo', origin: 'https://index.crates.io', links: ['https://static.crates.io'], ...PUBLIC },
  },
  go: { go: files('https://proxy.golang.org', 'go'), 'go-sumdb': files('https://sum.golang.org', 'go') },
  maven: {
    maven: files('https://repo.maven.apache.org/maven2', 'maven'),
    'gradle-plugins': files('https://plugins.gradle.org/m2', 'maven'),
  },
  apt: {
    debian: files('http://deb.debian.org/debian', 'apt'),
    'debian-security': files('http://deb.debian.org/debian-security', 'apt'),
    ubuntu: files('http://archive.ubuntu.com/ubuntu', 'apt'),
  },
  oci: {
    'docker.io': { kind: 'oci', origin: 'https://registry-1.docker.io' },
    ...registries('ghcr.io', 'quay.io', 'registry.k8s.io', 'gcr.io', 'mcr.microsoft.com', 'public.ecr.aws'),
  },
};
