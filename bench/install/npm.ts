import { createHash } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Resource, Workload } from './contract';
import { keptDirectory, npmInstall, REPOSITORY } from './inputs';

export const NPM_REGISTRY = 'https://registry.npmjs.org';
/** These bring over 300 packages. All of our dependencies would take too long. */
const DEPENDENCIES = ['jest', 'eslint'];
const TARBALL = { 'content-type': 'application/octet-stream', 'cache-control': 'public, immutable, max-age=31557600' };
const METADATA = { 'content-type': 'application/json', 'cache-control': 'public, max-age=300' };

interface Locked {
  /** Only where it differs from the directory's. */
  name?: string;
  version: string;
  integrity: string;
  resolved?: string;
  devDependencies?: Record<string, string>;
}

interface Lock {
  packages: Record<string, Locked>;
}

/** `npm ci` of a part of this project's lock file, with the registry's own tarballs. */
export function npmWorkload(): Workload {
  const directory = download();
  const read = (name: string): string => readFileSync(join(directory, name), 'utf8');
  const lock = JSON.parse(read('package-lock.json')) as Lock;
  const resources = new Map<string, Resource>();
  const published = new Map<string, Record<string, object>>();
  for (const [path, locked] of Object.entries(lock.packages).filter(([path]) => path !== '')) {
    const { name = path.split('node_modules/').at(-1)!, version, integrity } = locked;
    // As in most lock files. Without it, npm would ask for each package's metadata.
    const tarball = (locked.resolved = `${NPM_REGISTRY}/${name}/-/${name.split('/').at(-1)}-${version}.tgz`);
    const file = cachedAt(directory, integrity);
    // Those for other platforms were not downloaded.
    if (!existsSync(file)) continue;
    const body = readFileSync(file);
    resources.set(tarball, { fields: TARBALL, body, isPackage: true });
    const dist = { tarball, integrity, shasum: createHash('sha1').update(body).digest('hex') };
    published.set(name, { ...published.get(name), [version]: { name, version, dist } });
  }
  for (const [name, versions] of published) {
    const metadata = { name, 'dist-tags': { latest: Object.keys(versions)[0] }, versions };
    resources.set(`${NPM_REGISTRY}/${name}`, { fields: METADATA, body: Buffer.from(JSON.stringify(metadata)) });
  }
  return {
    title: 'npm ci',
    command: ['npm', 'ci', '--ignore-scripts', '--no-audit', '--no-fund', '--no-update-notifier'],
    files: { 'package.json': read('package.json'), 'package-lock.json': JSON.stringify(lock) },
    tree: 'node_modules',
    resources,
    mirror: 'npm',
    pointAt: (url) => ({ npm_config_registry: url }),
  };
}

/** npm prunes the lock file to what is needed, and leaves the tarballs in a cache of their own. */
function download(): string {
  const text = readFileSync(join(REPOSITORY, 'package-lock.json'), 'utf8');
  const ranges = (JSON.parse(text) as Lock).packages['']!.devDependencies!;
  const dependencies = Object.fromEntries(DEPENDENCIES.map((name) => [name, ranges[name]]));
  const manifest = JSON.stringify({ name: 'sample', private: true, dependencies });
  return keptDirectory('npm', manifest + text, (directory) => {
    writeFileSync(join(directory, 'package.json'), manifest);
    writeFileSync(join(directory, 'package-lock.json'), text);
    npmInstall(directory, ['--cache', join(directory, 'cache')]);
    rmSync(join(directory, 'node_modules'), { recursive: true });
  });
}

function cachedAt(directory: string, integrity: string): string {
  const [algorithm = '', digest = ''] = integrity.split('-');
  const hex = Buffer.from(digest, 'base64').toString('hex');
  return join(directory, 'cache/_cacache/content-v2', algorithm, hex.slice(0, 2), hex.slice(2, 4), hex.slice(4));
}
