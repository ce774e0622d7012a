import { Fields } from '../../http/fields';
import { PRESET_NAMES, PRESETS } from '../../policy/presets';
import { ResponseHead } from '../../policy/caching/response';
import { Rulebook } from '../../policy/rules/rulebook';
import { parseTarget } from '../../http/target';
import { ruleSchema } from '../../config/rule-schema';

const DIGEST = '0123456789abcdef'.repeat(4);
const COMMIT = DIGEST.slice(0, 40);

const rulesOf = (names) => names.flatMap((name) => PRESETS[name].map((rule) => ruleSchema.parse(rule)));

/** What the presets do with a GET and its response, in the words that the tables use. */
function effect(names, url, { type = 'application/octet-stream', status = 200 } = {}) {
  const { ruling, key, sha256 } = new Rulebook(rulesOf(names)).route('GET', parseTarget(url));
  expect(key).toBe(url);
  const { lifetime, bypass } = ruling.treatmentOf(new ResponseHead(status, '', Fields.of({ 'Content-Type': type }), 0));
  if (bypass) return 'bypassed';
  const effects = [
    lifetime?.immutable && 'immutable',
    lifetime?.validate && 'validated',
    lifetime?.keep && 'kept',
    ruling.followRedirects && 'followed',
    sha256 && (sha256 === DIGEST ? 'digest-checked' : `checked against ${sha256}`),
  ];
  return effects.filter(Boolean).join(', ') || 'untouched';
}

const DEBIAN = 'http://deb.debian.org/debian';
const NPM = 'https://registry.npmjs.org';
const WHEEL = `https://files.pythonhosted.org/packages/b1/fe/${DIGEST.slice(4)}/idna-3.7-py3-none-any.whl`;
const CENTRAL = 'https://repo.maven.apache.org/maven2';
const GO = 'https://proxy.golang.org';
const DOCKER = 'https://registry-1.docker.io/v2';
const HUB = 'https://huggingface.co';

const EXPECTED = {
  apt: {
    'immutable, followed, digest-checked': [`${DEBIAN}/dists/bookworm/main/binary-amd64/by-hash/SHA256/${DIGEST}`],
    'immutable, followed': [
      `${DEBIAN}/pool/main/h/hello/hello_2.10-3_amd64.deb`,
      `${DEBIAN}/pool/main/g/gcc-12/libstdc%2b%2b6_12.2.0-14%2bdeb12u1_amd64.deb`,
      `${DEBIAN}/pool/main/h/hello/hello_2.10-3.dsc`,
      `${DEBIAN}/pool/main/libp/libpng1.6/libpng1.6_1.6.39.orig.tar.gz`,
      `${DEBIAN}-security/pool/updates/main/c/curl/curl_7.88.1-10%2bdeb12u5.debian.tar.xz`,
      'https://download.docker.com/linux/debian/dists/bookworm/pool/stable/amd64/docker-ce_27.0.3-1%7edebian.12_amd64.deb',
      'http://localhost:8080/pool/tree_2.1.0-1_amd64.deb',
    ],
    validated: [
      `${DEBIAN}/dists/bookworm/InRelease`,
      `${DEBIAN}/dists/bookworm/main/binary-amd64/Packages.xz`,
      `${DEBIAN}/dists/bookworm/main/i18n/Translation-en.xz`,
      `${DEBIAN}/dists/bookworm/main/binary-amd64/by-hash/SHA512/${DIGEST}${DIGEST}`,
      'https://example.com/flat/./Packages.gz',
      'https://example.com/Release.gpg',
    ],
    untouched: [
      'https://example.com/pool/main/t/tool/tool_latest_amd64.deb',
      'https://example.com/downloads/tool_1.0_amd64.deb',
      'https://example.com/pool/backup_2024.tar.gz',
      'https://example.com/carpool/tool_1.0_amd64.deb',
      'https://example.com/get?file=/pool/main/t/tool/tool_1.0_amd64.deb',
      'https://example.com/PressRelease',
    ],
  },
  npm: {
    immutable: [
      `${NPM}/commander/-/commander-12.1.0.tgz`,
      'https://registry.yarnpkg.com/@types/node/-/node-22.0.0.tgz',
    ],
    validated: [`${NPM}/commander`, `${NPM}/@types%2fnode`, `${NPM}/commander/latest`, `${NPM}/token`],
    bypassed: [`${NPM}/-/whoami`, `${NPM}/-/npm/v1/tokens`, `${NPM}/-/v1/done?authId=1`],
    kept: [
      'http://localhost:4873/commander/-/commander-12.1.0.tgz',
      'https://registry.npmjs.org.example.com/a/-/a-1.0.0.tgz',
    ],
    untouched: ['https://example.com/nightly.tgz'],
  },
  pypi: {
    immutable: [WHEEL, `${WHEEL}.metadata`],
    validated: [
      'https://pypi.org/simple/idna/',
      'https://pypi.org/simple/token/',
      'https://pypi.org/pypi/idna/json',
      'https://example.com/team/simple/idna/',
    ],
    kept: ['https://example.com/nightly/tool-1.0-py3-none-any.whl'],
    untouched: ['https://files.pythonhosted.org/packages/source/i/idna/idna-3.7.tar.gz', 'https://pypi.org/account/'],
  },
  maven: {
    'immutable, followed': [
      `${CENTRAL}/junit/junit/4.13.2/junit-4.13.2.jar`,
      'https://repo1.maven.org/maven2/org/apache/maven/apache-maven/3.8.4/apache-maven-3.8.4-bin.tar.gz.sha1',
    ],
    'validated, followed': [
      `${CENTRAL}/junit/junit/maven-metadata.xml`,
      `${CENTRAL}/junit/junit/maven-metadata.xml.sha1`,
      `${CENTRAL}/org/example/app/1.0-SNAPSHOT/app-1.0-SNAPSHOT.jar`,
      'https://dl.google.com/android/maven2/androidx/core/group-index.xml',
    ],
    'kept, followed': [
      'https://plugins.gradle.org/m2/org/example/plugin/1.0/plugin-1.0.jar',
      'https://dl.google.com/dl/android/maven2/androidx/core/core/1.13.1/core-1.13.1.aar',
    ],
    untouched: [`${CENTRAL}/junit/junit/4.13.2/`, 'https://example.com/maven2/junit/junit/4.13.2/junit-4.13.2.jar'],
  },
  go: {
    'immutable, followed': [
      `${GO}/golang.org/x/text/@v/v0.3.2.zip`,
      `${GO}/github.com/!azure/go-autorest/@v/v14.2.0+incompatible.mod`,
      `${GO}/golang.org/x/sys/@v/v0.0.0-20190215142949-d0b11bdaac8a.mod`,
    ],
    immutable: ['https://sum.golang.org/tile/8/0/x001/234.p/5', `${GO}/sumdb/sum.golang.org/tile/8/1/004`],
    validated: [
      `${GO}/golang.org/x/text/@v/list`,
      `${GO}/golang.org/x/text/@latest`,
      `${GO}/golang.org/x/text/@v/master.info`,
      `${GO}/golang.org/x/text/@v/v1.2.3-branch.info`,
      'https://sum.golang.org/latest',
      'https://sum.golang.org/lookup/golang.org/x/text@v0.3.2',
    ],
    untouched: ['https://example.com/golang.org/x/text/@v/v0.3.2.zip'],
  },
  cargo: {
    'kept, followed': [
      'https://static.crates.io/crates/serde/1.0.200/download',
      'https://static.crates.io/crates/serde/serde-1.0.200.crate',
      'https://crates.io/api/v1/crates/serde/1.0.200/download',
    ],
    validated: [
      'https://index.crates.io/config.json',
      'https://index.crates.io/se/rd/serde',
      'https://index.crates.io/to/ke/token',
    ],
    untouched: ['https://crates.io/api/v1/me', 'https://static.crates.io/db-dump.tar.gz'],
  },
  oci: {
    'immutable, followed, digest-checked': [
      `${DOCKER}/library/alpine/blobs/sha256:${DIGEST}`,
      `${DOCKER}/library/alpine/manifests/sha256%3A${DIGEST}`,
      `http://localhost:5000/v2/a/b/c/blobs/sha256:${DIGEST}?ns=docker.io`,
    ],
    validated: [
      `${DOCKER}/library/alpine/manifests/3.20`,
      `${DOCKER}/library/alpine/manifests/sha256-${DIGEST}.sig`,
      `${DOCKER}/library/alpine/tags/list?n=10`,
      `${DOCKER}/library/alpine/referrers/sha256:${DIGEST}`,
    ],
    bypassed: [
      'https://auth.docker.io/token?service=registry.docker.io&scope=repository:library/alpine:pull',
      'https://gitlab.com/jwt/auth?service=container_registry',
      'https://public.ecr.aws/token/',
      'https://example.com/login?service=registry&scope=repository%3Aapp%3Apull',
      'https://example.com/login?offline_token=true&service=registry',
    ],
    untouched: [
      `${DOCKER}/`,
      `${DOCKER}/app/blobs/uploads/1234?digest=sha256:${DIGEST}`,
      `${DOCKER}/app/blobs/sha512:${DIGEST}${DIGEST}`,
      'https://example.com/v2/users/blobs/avatar',
    ],
  },
  github: {
    immutable: [`https://raw.githubusercontent.com/github/codeql/${COMMIT}/README.md`],
    'validated, followed': [
      'https://github.com/cli/cli/releases/download/v2.50.0/gh_2.50.0_linux_amd64.tar.gz',
      'https://github.com/cli/cli/releases/latest/download/checksums.txt',
      'https://github.com/github/codeql/archive/refs/heads/main.tar.gz',
      `https://github.com/github/codeql/archive/${COMMIT}.zip`,
    ],
    validated: [
      'https://raw.githubusercontent.com/github/codeql/main/README.md',
      `https://raw.githubusercontent.com/github/codeql/main/${COMMIT}/README.md`,
      `https://codeload.github.com/github/codeql/tar.gz/${COMMIT}`,
    ],
    untouched: ['https://github.com/cli/cli.git/info/refs?service=git-upload-pack', 'https://api.github.com/user'],
  },
  huggingface: {
    'immutable, followed': [
      `${HUB}/gpt2/resolve/${COMMIT}/config.json`,
      `${HUB}/openai-community/gpt2/resolve/${COMMIT}/onnx/model.onnx?download=true`,
      `${HUB}/datasets/stanfordnlp/imdb/resolve/${COMMIT}/README.md`,
    ],
    'validated, followed': [
      `${HUB}/openai-community/gpt2/resolve/main/model.safetensors`,
      `${HUB}/openai-community/gpt2/resolve/refs%2Fpr%2F1/config.json`,
      `${HUB}/gpt2/resolve/main/resolve/${COMMIT}/config.json`,
      `${HUB}/datasets/team/data/resolve/main/pool/shard_1.tar.gz`,
    ],
    validated: [`${HUB}/api/models/openai-community/gpt2/revision/main`],
    bypassed: [`${HUB}/api/models/openai-community/gpt2/xet-read-token/${COMMIT}`, `${HUB}/api/whoami-v2`],
    // The proxy would drop the client's token on the way from hf.co to huggingface.co.
    untouched: ['https://hf.co/gpt2/resolve/main/config.json', `${HUB}/gpt2/blob/main/resolve/${COMMIT}/a`],
  },
};

describe.each(PRESET_NAMES)('%s', (name) => {
  const rows = Object.entries(EXPECTED[name]).flatMap(([expected, urls]) => urls.map((url) => [url, expected]));

  test.each(rows)('%s is %s, alone and among all presets', (url, expected) => {
    expect([effect([name], url), effect(PRESET_NAMES, url)]).toEqual([expected, expected]);
  });
});

test.each([
  ['https://example.com/commander', { type: 'application/vnd.npm.install-v1+json' }, 'validated'],
  ['https://example.com/index/idna/', { type: 'application/vnd.pypi.simple.v1+json' }, 'validated'],
  ['https://example.com/index/idna/', { type: 'text/html' }, 'untouched'],
  [`${DEBIAN}/pool/main/h/hello/hello_2.10-3_amd64.deb`, { type: 'text/html' }, 'validated, followed'],
  [`${DEBIAN}/pool/main/h/hello/hello_2.10-3_amd64.deb`, { status: 404 }, 'followed'],
  [`${NPM}/commander/-/commander-99.0.0.tgz`, { status: 404 }, 'validated'],
])('%s answered with %j is %s', (url, response, expected) => {
  expect(effect(PRESET_NAMES, url, response)).toBe(expected);
});
