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
const NUGET = 'https://api.nuget.org/v3-flatcontainer';
const FORGE = 'https://conda.anaconda.org/conda-forge';
const FEDORA = 'http://mirror.example/fedora/linux/releases/40/Everything/x86_64/os';
const ALPINE = 'https://dl-cdn.alpinelinux.org/alpine';
const ARCH = 'https://geo.mirror.pkgbuild.com/core/os/x86_64';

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
      'https://services.gradle.org/distributions/gradle-8.5-bin.zip',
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
  git: {
    validated: ['https://example.com/team/app.git/info/refs?service=git-upload-pack'],
    bypassed: ['https://example.com/team/app.git/info/refs?service=git-receive-pack'],
    untouched: ['https://example.com/team/app.git'],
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
    untouched: ['https://github.com/cli/cli.git/HEAD', 'https://api.github.com/user'],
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
  rubygems: {
    'immutable, followed': [
      'https://rubygems.org/gems/rake-13.2.1.gem',
      'https://rubygems.org/gems/nokogiri-1.16.5-x86_64-linux.gem',
      'https://index.rubygems.org/quick/Marshal.4.8/rake-13.2.1.gemspec.rz',
    ],
    validated: [
      'https://index.rubygems.org/versions',
      'https://index.rubygems.org/info/token',
      'https://rubygems.org/latest_specs.4.8.gz',
      'https://example.com/private/specs.4.8.gz',
    ],
    kept: ['https://example.com/private/gems/tool-1.0.gem', 'https://rubygems.org.example.com/gems/rake-13.2.1.gem'],
    untouched: [
      'https://rubygems.org/gems/rake',
      'https://rubygems.org/api/v1/api_key',
      'https://example.com/versions',
    ],
  },
  composer: {
    'immutable, digest-checked': [
      `https://example.com/p/monolog/monolog%24${DIGEST}.json`,
      `https://example.com/composer/p/provider-2024$${DIGEST}.json`,
    ],
    validated: [
      'https://repo.packagist.org/packages.json',
      'https://repo.packagist.org/p2/monolog/monolog~dev.json',
      'https://example.com/satis/packages.json',
      'https://example.com/satis/p2/team/tool.json',
    ],
    'validated, followed': [`https://api.github.com/repos/Seldaek/monolog/zipball/${COMMIT}`],
    untouched: ['https://example.com/package.json', `https://example.com/p/${DIGEST}.json`],
  },
  nuget: {
    'immutable, followed': [
      `${NUGET}/newtonsoft.json/13.0.3/newtonsoft.json.13.0.3.nupkg`,
      `${NUGET}/newtonsoft.json/13.0.3/newtonsoft.json.nuspec`,
    ],
    validated: [
      'https://api.nuget.org/v3/index.json',
      'https://api.nuget.org/v3/registration5-gz-semver2/owin/1.0.0.json',
      `${NUGET}/owin/index.json`,
    ],
    kept: ['https://example.com/feed/owin/1.0.0/owin.1.0.0.nupkg'],
    untouched: ['https://example.com/nightly/tool.nupkg', 'https://example.com/v3/index.json'],
  },
  conda: {
    'immutable, followed, digest-checked': [
      `${FORGE}/linux-64/${DIGEST}.msgpack.zst`,
      `https://example.com/channel/noarch/shards/${DIGEST}.msgpack.zst`,
    ],
    'immutable, followed': [
      `${FORGE}/linux-64/python-3.12.3-hab00c5b_0_cpython.conda`,
      'https://repo.anaconda.com/pkgs/main/noarch/six-1.16.0-pyhd3eb1b0_1.tar.bz2',
    ],
    'kept, followed': ['https://conda.anaconda.org/team/label/dev/osx-arm64/tool-1.0-py_0.conda'],
    kept: ['https://example.com/channel/linux-64/tool-1.0-0.tar.bz2', 'https://example.com/noarch/tool-1.0-py.conda'],
    'validated, followed': [
      `${FORGE}/noarch/repodata.json.zst`,
      `${FORGE}/noarch/repodata_shards.msgpack.zst`,
      'https://example.com/channel/win-64/current_repodata.json',
    ],
    untouched: [
      'https://example.com/linux-64/latest.tar.bz2',
      'https://example.com/linux-64/firefox-128.0-nightly.tar.bz2',
      'https://example.com/tool-1.0-0.tar.bz2',
      'https://repo.anaconda.com/miniconda/Miniconda3-latest-Linux-x86_64.sh',
      `https://example.com/${DIGEST}.msgpack.zst`,
    ],
  },
  rpm: {
    'immutable, followed, digest-checked': [`${FEDORA}/repodata/${DIGEST}-primary.xml.zst`],
    'immutable, followed': [
      `${FEDORA}/Packages/l/libstdc%2b%2b-14.0.1-0.15.fc40.x86_64.rpm`,
      'https://download.docker.com/linux/centos/9/x86_64/stable/Packages/docker-ce-27.0.3-1.el9.x86_64.rpm',
      `${FEDORA}/repodata/${DIGEST}-primary.xml.zck`,
      `${FEDORA}/repodata/${COMMIT}-primary.xml.gz`,
    ],
    'validated, followed': [
      `${FEDORA}/repodata/repomd.xml`,
      `${FEDORA}/repodata/repomd.xml.asc`,
      'https://example.com/repodata/primary.xml.gz',
    ],
    validated: ['https://mirrors.fedoraproject.org/metalink?repo=fedora-40&arch=x86_64'],
    kept: [
      'https://example.com/downloads/tool-1.0-1.x86_64.rpm',
      'https://example.com/nightly/Packages/tool-1.0-1.x86_64.rpm',
      'https://example.com/Packages/tool-1.0-SNAPSHOT.noarch.rpm',
    ],
    untouched: [
      'https://example.com/Packages/tool-nightly.x86_64.rpm',
      'https://dl.fedoraproject.org/pub/epel/epel-release-latest-9.noarch.rpm',
      'https://example.com/get?file=/Packages/tool-1.0-1.x86_64.rpm',
      `https://example.com/view?file=/repodata/${DIGEST}-primary.xml.gz`,
    ],
  },
  alpine: {
    'immutable, followed': [
      `${ALPINE}/v3.20/main/x86_64/musl-1.2.5-r0.apk`,
      'http://mirror.example/edge/testing/aarch64/py3-a-b-0_git20240101-r12.apk',
    ],
    kept: [`${ALPINE}/latest-stable/main/x86_64/musl-1.2.5-r0.apk`, 'https://example.com/os/x86_64/tool-1.0-r0.apk'],
    'validated, followed': [`${ALPINE}/v3.20/main/x86_64/APKINDEX.tar.gz`, 'https://example.com/x86_64/Packages.adb'],
    untouched: [
      'https://example.com/android/app-1.0-r1.apk',
      'https://example.com/v1.0/main/x86_64/app-release.apk',
      'https://example.com/get?file=/v3.20/main/x86_64/musl-1.2.5-r0.apk',
    ],
  },
  arch: {
    'immutable, followed': [
      `${ARCH}/zlib-1:1.3.1-2-x86_64.pkg.tar.zst`,
      `${ARCH}/ca-certificates-20240618-1-any.pkg.tar.zst.sig`,
    ],
    kept: ['https://example.com/builds/tool-git-r12.abc-1-x86_64.pkg.tar.zst'],
    'validated, followed': [`${ARCH}/core.db`, `${ARCH}/core.db.sig`, 'http://mirror.example/aarch64/core/core.files'],
    untouched: ['https://example.com/data/cities.db', 'https://example.com/tool-latest.pkg.tar.zst'],
  },
  deno: {
    immutable: [
      'https://jsr.io/@luca/flag/1.0.0/main.ts',
      'https://jsr.io/@luca/flag/1.0.0-rc.1_meta.json',
      'https://npm.jsr.io/~/11/@jsr/luca__flag/1.0.0.tgz',
      'https://deno.land/std@0.224.0/path/mod.ts',
      'https://deno.land/x/oak@v12.6.1/mod.ts',
    ],
    validated: ['https://jsr.io/@luca/flag/meta.json', 'https://npm.jsr.io/@jsr%2fluca__flag'],
    untouched: [
      'https://jsr.io/@luca/flag/doc',
      'https://deno.land/x/oak/mod.ts',
      'https://deno.land/x/oak@v12/mod.ts',
    ],
  },
  node: {
    kept: [
      'https://nodejs.org/dist/v22.1.0/node-v22.1.0-linux-x64.tar.xz',
      'https://nodejs.org/download/release/v22.1.0/win-x64/node.lib',
      'https://repo.yarnpkg.com/4.1.1/packages/yarnpkg-cli/bin/yarn.js',
    ],
    validated: [
      'https://nodejs.org/dist/index.json',
      'https://nodejs.org/dist/v22.1.0/SHASUMS256.txt',
      'https://nodejs.org/dist/latest-v22.x/win-x64/node.exe',
      'https://repo.yarnpkg.com/tags',
    ],
    untouched: ['https://nodejs.org/dist/v22.1.0/', 'https://nodejs.org/en/download'],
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
  [`${FEDORA}/Packages/t/tree-2.1.1-1.fc40.x86_64.rpm`, { type: 'text/html' }, 'validated, followed'],
  [`${ALPINE}/v3.20/main/x86_64/musl-1.2.5-r0.apk`, { type: 'text/html' }, 'validated, followed'],
  [`${ARCH}/zlib-1.3.1-2-x86_64.pkg.tar.zst`, { type: 'text/html' }, 'validated, followed'],
  ['https://jsr.io/@luca/flag/1.0.0/main.ts', { type: 'text/html' }, 'validated'],
  ['https://github.com/a/b/releases/download/Packages/tool-1.0-1.x86_64.rpm', {}, 'validated, followed'],
  [`${NPM}/commander/-/commander-99.0.0.tgz`, { status: 404 }, 'validated'],
])('%s answered with %j is %s', (url, response, expected) => {
  expect(effect(PRESET_NAMES, url, response)).toBe(expected);
});
