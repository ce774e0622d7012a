import { redirect, resource, signedStorage, site } from '../site';
import { PAYLOAD } from '../stage';

const ASSET = 'https://github.com/example/tool/releases/download/v1.0.0/tool.bin';
const LATEST = 'https://github.com/example/tool/releases/latest/download/tool.bin';

async function githubReleases() {
  const storage = signedStorage('sig', resource(PAYLOAD, { 'content-disposition': 'attachment; filename=tool.bin' }));
  const object = 'https://release-assets.githubusercontent.com/github-production-release-asset/1/2?sp=r&se=2100-01-01';
  const fields = {
    'cache-control': 'no-cache',
    vary: 'X-PJAX, X-PJAX-Container, Turbo-Visit, Turbo-Frame, X-Requested-With, Accept-Encoding, Accept',
  };
  return {
    'github.com': site({
      [new URL(LATEST).pathname]: redirect(302, ASSET, fields),
      [new URL(ASSET).pathname]: redirect(302, () => storage.sign(object), fields),
    }),
    'release-assets.githubusercontent.com': storage.handler,
  };
}

/** An install script with neither a lifetime nor a validator, behind a redirect, and a file with no lifetime. */
async function vendorSite() {
  const script = `curl -fsSLo tool.bin ${LATEST}\n`;
  return {
    'get.example.test': site({
      '/': redirect(302, '/install.sh'),
      '/install.sh': resource(script, { etag: null, 'last-modified': null }, { isRefetched: true }),
      '/tool.bin': resource(PAYLOAD, { 'cache-control': 'no-cache' }),
    }),
  };
}

const download = { services: [githubReleases, vendorSite], check: 'cmp tool.bin "$PUBLISHED/payload"' };

const FETCH = `const response = await fetch('${ASSET}');
if (!response.ok) throw new Error(await response.text());
await (await import('node:fs/promises')).writeFile('tool.bin', response.body);
`;

const nodeFetch = {
  ...download,
  files: { 'project/download.mjs': FETCH },
  controlEnv: { NODE_EXTRA_CA_CERTS: '/etc/ssl/certs/ca-certificates.crt' },
  script: 'node download.mjs',
};

export const rows = [
  { ...download, name: 'curl, an install script', script: 'curl -fsSL https://get.example.test | sh' },
  { ...download, name: 'curl, a GitHub release asset', script: `curl -fsSLO ${ASSET}` },
  {
    ...download,
    name: 'curl, over HTTP/2',
    script: `test "$(curl -fsSO -w '%{http_version}' https://get.example.test/tool.bin)" = 2`,
  },
  { ...download, name: 'wget', script: `wget ${ASSET}` },
  { ...nodeFetch, name: "Node's fetch, in the version that runs the tests" },
  { ...nodeFetch, name: "Node's fetch, in version 24", bin: `node-${process.arch}/bin` },
];
