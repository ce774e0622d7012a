import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { requireProgram } from '../harness/programs';
import type { Resource, Workload } from './contract';
import { keptDirectory, REPOSITORY } from './inputs';

/** Debian's own, which sees Debian's packages. */
const PYTHON = '/usr/bin/python3';
const PACKAGE = 'poetry';
const FILE = { 'content-type': 'binary/octet-stream', 'cache-control': 'max-age=365000000, immutable, public' };
const PAGE = {
  'content-type': 'application/vnd.pypi.simple.v1+json',
  'cache-control': 'max-age=600, public',
  vary: 'Accept-Encoding, Accept',
};

/** `pip install poetry`, with wheels that are packed from Debian's packages. */
export function pipWorkload(): Workload {
  const directory = packWheels();
  const resources = new Map<string, Resource>();
  for (const filename of readdirSync(directory).filter((name) => name.endsWith('.whl'))) {
    const body = readFileSync(join(directory, filename));
    const metadata = readFileSync(join(directory, `${filename}.metadata`));
    const url = `https://files.pythonhosted.org/packages/${sha256(body).replace(/^(..)(..)/, '$1/$2/')}/${filename}`;
    const name = filename.split('-')[0]!.replaceAll('_', '-');
    const files = [{ filename, url, hashes: { sha256: sha256(body) }, 'core-metadata': { sha256: sha256(metadata) } }];
    const page = Buffer.from(JSON.stringify({ meta: { 'api-version': '1.0' }, name, files }));
    resources.set(url, { fields: FILE, body, isPackage: true });
    resources.set(`${url}.metadata`, { fields: FILE, body: metadata });
    resources.set(`https://pypi.org/simple/${name}/`, { fields: PAGE, body: page });
  }
  return {
    title: `pip install ${PACKAGE}`,
    command: [PYTHON, '-m', 'pip', 'install', '--target=lib', '--no-compile', '--disable-pip-version-check', PACKAGE],
    files: {},
    tree: 'lib',
    resources,
    mirror: 'pypi',
    pointAt: (url) => ({ PIP_INDEX_URL: `${url}simple/` }),
  };
}

function packWheels(): string {
  requireProgram(PACKAGE, `python3-pip python3-${PACKAGE}`);
  const script = join(REPOSITORY, 'bench/install/wheels.py');
  return keptDirectory('wheels', PACKAGE + readFileSync(script, 'utf8'), (directory) => {
    execFileSync(PYTHON, [script, PACKAGE, directory], { stdio: 'inherit' });
  });
}

function sha256(bytes: Buffer): string {
  return createHash('sha256').update(bytes).digest('hex');
}
