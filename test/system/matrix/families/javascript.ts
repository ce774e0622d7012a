import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from '../../../support/process';
import { digest, PUBLISHED_AT, resource, site } from '../site';
import { printed } from '../stage';

const ABBREVIATED = 'application/vnd.npm.install-v1+json';
const NAMES = ['commander', 'jsonc-parser', '@keyv/serialize'];
const manifestOf = (name) => JSON.parse(readFileSync(join(ROOT, 'node_modules', name, 'package.json')));
const dependencies = Object.fromEntries(NAMES.map((name) => [name, manifestOf(name).version]));

/** The paths of a registry that has real packages, and a lock file for them in the workshop. */
async function registry(workshop, host, tarballFields, metadataFields) {
  const paths = {
    '/-/npm/v1/security/advisories/bulk': () => ({ fields: { 'content-type': 'application/json' }, body: '{}' }),
  };
  const packages = { '': { dependencies } };
  for (const [name, version] of Object.entries(dependencies)) {
    await workshop.sh(`tar czf package.tgz -C "$ROOT/node_modules/${name}" --transform='s,^\\.,package,' .`);
    const tarball = workshop.read('package.tgz');
    const path = `/${name}/-/${name.split('/').at(-1)}-${version}.tgz`;
    const integrity = `sha512-${digest('sha512', tarball, 'base64')}`;
    const dist = { tarball: `https://${host}${path}`, integrity, shasum: digest('sha1', tarball) };
    const brief = {
      name,
      modified: PUBLISHED_AT,
      'dist-tags': { latest: version },
      versions: { [version]: { name, version, dist } },
    };
    const full = { ...brief, time: { created: PUBLISHED_AT, modified: PUBLISHED_AT, [version]: PUBLISHED_AT } };
    const abbreviated = resource(brief, { ...metadataFields, 'content-type': ABBREVIATED }, { compresses: true });
    const whole = resource(full, metadataFields, { compresses: true });
    paths[`/${name}`] = (request) => (request.headers.accept?.includes(ABBREVIATED) ? abbreviated : whole)(request);
    paths[path] = resource(tarball, tarballFields);
    packages[`node_modules/${name}`] = { version, resolved: dist.tarball, integrity };
  }
  // npm and pnpm look for a newer version of themselves, and do not always wait for the answer.
  for (const name of ['npm', 'pnpm']) {
    const versions = {
      '1.0.0': { name, version: '1.0.0', dist: { tarball: `https://${host}/${name}/-/${name}-1.0.0.tgz` } },
    };
    paths[`/${name}`] = resource({ name, 'dist-tags': { latest: '1.0.0' }, versions }, metadataFields, {
      isRefetched: true,
    });
  }
  workshop.put({ 'package-lock.json': { lockfileVersion: 3, packages } });
  return site(paths);
}

async function npmRegistry(workshop) {
  const behindCdn = await registry(
    workshop,
    'registry.npmjs.org',
    { 'cache-control': 'public, immutable, max-age=31557600', vary: 'Accept-Encoding' },
    { 'cache-control': 'public, max-age=300', vary: 'accept-encoding, accept' },
  );
  // The CDN gives every answer a cookie of its own.
  const handler = (request) => {
    const answer = behindCdn(request);
    const cookie = `_cfuvid=${randomBytes(16).toString('hex')}; path=/; domain=.npmjs.org; HttpOnly; Secure`;
    return { ...answer, fields: { ...answer.fields, 'set-cookie': cookie } };
  };
  return { 'registry.npmjs.org': handler, 'registry.yarnpkg.com': handler };
}

async function ownRegistry(workshop) {
  const fields = { 'cache-control': 'no-cache', vary: 'Accept, Accept-Encoding' };
  return { 'npm.example.test': await registry(workshop, 'npm.example.test', fields, fields) };
}

const ROOTS = '/etc/ssl/certs/ca-certificates.crt';
const project = {
  services: [npmRegistry],
  files: { 'project/package.json': { name: 'project', version: '1.0.0', license: 'MIT', dependencies } },
  // The machine's own npmrc may name another registry.
  // For root, Yarn 1 keeps its cache outside the home directory.
  env: { npm_config_globalconfig: '$HOME/none', YARN_CACHE_FOLDER: '$HOME/yarn-cache' },
  controlEnv: { NODE_EXTRA_CA_CERTS: ROOTS },
  check: NAMES.map((name) => `diff -r node_modules/${name}/ "$ROOT/node_modules/${name}"`).join('\n'),
};

/** `lock` is a script that succeeds if the lock file is as docs/mirrors.md says. */
const mirrored = (name, script, lock, changes = {}) => ({
  ...project,
  name: `${name}, from a mirror`,
  serve: { mirrors: ['npm'] },
  script: `${printed('npm')} > ~/.npmrc\n${script}`,
  check: `${project.check}\n${lock}`,
  ...changes,
});
const namesMirror = (file) => `grep -q "$MIRROR/npm/commander/-/commander-" ${file}`;
const namesNoUrl = (file) => `grep -q commander ${file}; [ -z "$(grep -E 'example.test|npmjs' ${file})" ]`;

export const rows = [
  { ...project, name: 'npm', script: 'npm install' },
  {
    ...project,
    name: 'npm ci, from a registry that has no preset',
    services: [ownRegistry],
    setUp: 'cp "$PUBLISHED/package-lock.json" .',
    script: 'npm ci --registry https://npm.example.test',
  },
  { ...project, name: 'Yarn 1', bin: 'yarn-1/bin', script: 'yarn install' },
  {
    ...project,
    name: 'Yarn 4',
    bin: 'yarn-4/bin',
    files: { ...project.files, 'project/.yarnrc.yml': 'nodeLinker: node-modules\n' },
    script: 'yarn.js install',
  },
  { ...project, name: 'pnpm 10', bin: 'pnpm-10/bin', script: 'pnpm.cjs install' },
  { ...project, name: 'pnpm 12', bin: `pnpm-${process.arch}`, script: 'pnpm install' },
  { ...project, name: 'Bun', bin: `bun-${process.arch}/bin`, script: 'bun install' },
  { ...project, name: 'Deno', bin: `deno-${process.arch}`, controlEnv: { DENO_CERT: ROOTS }, script: 'deno install' },
  mirrored('npm', 'npm install', namesMirror('package-lock.json')),
  mirrored('Yarn 1', 'yarn install', namesMirror('yarn.lock'), { bin: 'yarn-1/bin' }),
  mirrored('Yarn 4', '', namesNoUrl('yarn.lock'), {
    bin: 'yarn-4/bin',
    files: { ...project.files, 'project/.yarnrc.yml': 'nodeLinker: node-modules\n' },
    script: `${printed('yarn')} > ~/.yarnrc.yml\nyarn.js install`,
  }),
  mirrored('pnpm 12', 'pnpm install', namesNoUrl('pnpm-lock.yaml'), { bin: `pnpm-${process.arch}` }),
];
