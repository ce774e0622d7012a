import { createHash, createPrivateKey, createPublicKey, sign } from 'node:crypto';
import { digest, PUBLISHED_AT, redirect, resource, signedStorage, site } from '../site';
import { PAYLOAD, printed } from '../stage';

const VERSION = 'v1.0.0';
const [SMALL, LARGE] = ['example.test/small', 'example.test/large'];
const sha256 = (...parts) =>
  createHash('sha256')
    .update(Buffer.concat(parts.map((part) => Buffer.from(part))))
    .digest();

// The checksum database signs with a key of the test's own, which the row names in GOSUMDB.
const SUMDB = 'sum.golang.org';
const PKCS8_ED25519 = Buffer.from('302e020100300506032b657004220420', 'hex');
const KEY = createPrivateKey({ key: Buffer.concat([PKCS8_ED25519, sha256(SUMDB)]), format: 'der', type: 'pkcs8' });
const PUBLIC_KEY = Buffer.concat([
  Buffer.of(1),
  Buffer.from(createPublicKey(KEY).export({ format: 'jwk' }).x, 'base64url'),
]);
const KEY_ID = sha256(`${SUMDB}\n`, PUBLIC_KEY).subarray(0, 4);

/** Neither service sends a validator. */
const answer = (content, seconds, options) =>
  resource(content, { 'cache-control': `public, max-age=${seconds}`, etag: null, 'last-modified': null }, options);
const metadata = (content, seconds) => answer(content, seconds, { isRefetched: true });

function hashOf(files) {
  const lines = Object.keys(files)
    .sort()
    .map((name) => `${digest('sha256', files[name])}  ${name}\n`);
  return `h1:${digest('sha256', lines.join(''), 'base64')}`;
}

/** A transparency log of exactly two records. */
function checksumDatabase(records) {
  const leaves = Object.values(records).map((record) => sha256([0], record));
  const tree = `go.sum database tree\n2\n${sha256([1], ...leaves).toString('base64')}\n`;
  const note = `${tree}\n— ${SUMDB} ${Buffer.concat([KEY_ID, sign(null, Buffer.from(tree), KEY)]).toString('base64')}\n`;
  const paths = { '/latest': metadata(note, 60), '/tile/8/0/000.p/2': answer(Buffer.concat(leaves), 10800) };
  Object.entries(records).forEach(([module, record], index) => {
    paths[`/lookup/${module}@${VERSION}`] = metadata(`${index}\n${record}\n${note}`, 10800);
  });
  return site(paths);
}

async function moduleProxy(workshop) {
  const [paths, records] = [{}, {}];
  for (const module of [SMALL, LARGE]) {
    const goMod = `module ${module}\n`;
    const root = `${module}@${VERSION}`;
    const files = { [`${root}/go.mod`]: goMod, [`${root}/a.go`]: 'package a\n', [`${root}/payload`]: PAYLOAD };
    workshop.put(files);
    await workshop.sh(`zip -qrD ${root}.zip ${root}`);
    paths[`/${module}/@v/list`] = metadata(`${VERSION}\n`, 60);
    paths[`/${module}/@v/${VERSION}.info`] = metadata({ Version: VERSION, Time: PUBLISHED_AT }, 10800);
    paths[`/${module}/@v/${VERSION}.mod`] = answer(goMod, 10800);
    paths[`/${module}/@v/${VERSION}.zip`] = answer(workshop.read(`${root}.zip`), 10800);
    records[module] =
      `${module} ${VERSION} ${hashOf(files)}\n${module} ${VERSION}/go.mod ${hashOf({ 'go.mod': goMod })}\n`;
  }
  const large = resource(workshop.read(`${LARGE}@${VERSION}.zip`), { 'cache-control': 'private, max-age=0' });
  const storage = signedStorage('Signature', large);
  const object =
    'https://storage.googleapis.com/proxy-golang-org-prod/large.zip?Expires=4102444800&GoogleAccessId=signer';
  paths[`/${LARGE}/@v/${VERSION}.zip`] = redirect(302, () => storage.sign(object));
  return {
    'proxy.golang.org': site(paths),
    [SUMDB]: checksumDatabase(records),
    'storage.googleapis.com': storage.handler,
  };
}

const go = {
  name: 'Go',
  services: [moduleProxy],
  files: {
    'project/go.mod': 'module project\n\ngo 1.19\n',
    'project/main.go': `package main\n\nimport _ "${SMALL}"\nimport _ "${LARGE}"\n`,
  },
  env: { GOSUMDB: `${SUMDB}+${KEY_ID.toString('hex')}+${PUBLIC_KEY.toString('base64')}` },
  script: 'go mod tidy',
  check: [SMALL, LARGE]
    .map((module) => `cmp ~/go/pkg/mod/${module}@${VERSION}/payload "$PUBLISHED/payload"`)
    .join('\n'),
};

export const rows = [
  go,
  {
    ...go,
    name: 'Go, from a mirror',
    serve: { mirrors: ['go'] },
    env: {},
    script: `${printed('go')} | sed "s,'${SUMDB} ,'${go.env.GOSUMDB} ," | sh\n${go.script}`,
    check: `${go.check}\ntest -s ~/go/pkg/sumdb/${SUMDB}/latest`,
  },
];
