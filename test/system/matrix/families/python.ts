import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { digest, PUBLISHED_AT, resource, site } from '../site';
import { printed } from '../stage';

const WHEELS = '/usr/share/python-wheels';
const SIMPLE_JSON = 'application/vnd.pypi.simple.v1+json';

const METADATA = 'Metadata-Version: 2.1\nName: sample\nVersion: 1.0\n';

async function pypi(workshop) {
  const [filename, version] = ['sample-1.0-py3-none-any.whl', '1.0'];
  workshop.put({
    'sample-1.0.dist-info/METADATA': METADATA,
    'sample-1.0.dist-info/WHEEL': 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    'sample-1.0.dist-info/RECORD': 'payload,,\n',
  });
  await workshop.sh(`zip -qrD ${filename} payload sample-1.0.dist-info`);
  const bytes = workshop.read(filename);
  const sha256 = digest('sha256', bytes);
  const path = `/packages/${sha256.replace(/^(..)(..)/, '$1/$2/')}/${filename}`;
  const url = `https://files.pythonhosted.org${path}`;
  const page = (content, fields) =>
    resource(content, { 'last-modified': null, 'x-pypi-last-serial': '1', ...fields }, { compresses: true });
  const simple = { 'cache-control': 'max-age=600, public', vary: 'Accept-Encoding, Accept' };
  const file = { filename, url, hashes: { sha256 }, 'core-metadata': { sha256: digest('sha256', METADATA) } };
  const json = page(
    {
      meta: { 'api-version': '1.1' },
      name: 'sample',
      versions: [version],
      files: [{ ...file, size: bytes.length, 'upload-time': PUBLISHED_AT }],
    },
    { ...simple, 'content-type': SIMPLE_JSON },
  );
  const html = page(`<!DOCTYPE html><a href="${url}#sha256=${sha256}">${filename}</a>`, {
    ...simple,
    'content-type': 'text/html',
  });
  const release = {
    info: {
      name: 'sample',
      version,
      summary: '',
      platform: null,
      requires_dist: [],
      requires_python: '>=3.7',
      yanked: false,
    },
    urls: [{ filename, url, packagetype: 'bdist_wheel', digests: { sha256 } }],
  };
  const forever = { 'cache-control': 'max-age=365000000, immutable, public' };
  return {
    'pypi.org': site({
      '/simple/sample/': (request) => (request.headers.accept?.includes(SIMPLE_JSON) ? json : html)(request),
      [`/pypi/sample/${version}/json`]: page(release, {
        'cache-control': 'max-age=900, public',
        vary: 'Accept-Encoding',
      }),
    }),
    'files.pythonhosted.org': site({
      [path]: resource(bytes, forever),
      [`${path}.metadata`]: resource(METADATA, forever),
    }),
  };
}

async function ownIndex(workshop) {
  const filename = readdirSync(WHEELS).find((name) => name.startsWith('setuptools'));
  const bytes = readFileSync(join(WHEELS, filename));
  await workshop.sh(`unzip -q ${join(WHEELS, filename)} -d wheel`);
  const fields = { 'cache-control': 'no-cache' };
  const page = `<!DOCTYPE html><a href="../../files/${filename}">${filename}</a>`;
  return {
    'pypi.example.test': site({
      '/simple/setuptools/': resource(page, { ...fields, 'content-type': 'text/html' }),
      [`/files/${filename}`]: resource(bytes, fields),
    }),
  };
}

const PIP = '/usr/bin/python3 -m pip install --target lib --no-compile';
const pip = {
  // The machine's own pip.conf may name another index.
  env: { PIP_CONFIG_FILE: '/dev/null' },
};

const PYPROJECT = `[tool.poetry]
name = "project"
version = "1.0.0"
description = ""
authors = []

[tool.poetry.dependencies]
python = "^3.9"
sample = "*"
`;

export const rows = [
  {
    name: 'Poetry',
    services: [pypi],
    files: { 'project/pyproject.toml': PYPROJECT },
    setUp: '/usr/bin/python3 -m venv --without-pip .venv',
    script: '/usr/bin/poetry install --no-root',
    check: 'cmp .venv/lib/python*/site-packages/payload "$PUBLISHED/payload"',
  },
  { ...pip, name: 'pip', services: [pypi], script: `${PIP} sample`, check: 'cmp lib/payload "$PUBLISHED/payload"' },
  {
    ...pip,
    name: 'pip, from an index that has no preset',
    services: [ownIndex],
    script: `${PIP} --index-url https://pypi.example.test/simple/ setuptools`,
    check: 'diff -r lib/setuptools "$PUBLISHED/wheel/setuptools"',
  },
  {
    name: 'pip, from a mirror',
    services: [pypi],
    serve: { mirrors: ['pypi'] },
    env: { PIP_CONFIG_FILE: '$HOME/pip.conf' },
    script: `${printed('pip')} > ~/pip.conf\n${PIP} --report report.json sample`,
    check: 'cmp lib/payload "$PUBLISHED/payload"\ngrep -q "$MIRROR/pypi/~files.pythonhosted.org/packages/" report.json',
  },
];
