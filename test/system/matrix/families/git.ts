import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { digest, directory, resource, signedStorage, site } from '../site';
import { PAYLOAD } from '../stage';

const LFS_JSON = 'application/vnd.git-lfs+json';
const OID = digest('sha256', PAYLOAD);
const LOGIN = 'ann:secret';

/** Makes example/NAME.git, with the payload and what `script` adds, in two commits. */
function publish(workshop, name, script = '') {
  return workshop.sh(`
    git config --global user.name test && git config --global user.email test@example.test
    git init -qb main ${name} && cd ${name} && git commit -qm first --allow-empty && cp ../payload .
    ${script}
    git add . && git commit -qm files && git tag v1.0.0
    git clone -q --bare . ../example/${name}.git && cd ../example/${name}.git
    git config uploadpack.allowFilter true && git config uploadpack.allowReachableSHA1InWant true`);
}

/** git's own server, through CGI. */
function backend(workshop, { method, url, headers, body }) {
  const env = {
    PATH: process.env.PATH,
    GIT_PROJECT_ROOT: workshop.directory,
    GIT_HTTP_EXPORT_ALL: '1',
    REQUEST_METHOD: method,
    PATH_INFO: url.pathname,
    QUERY_STRING: url.search.slice(1),
    CONTENT_TYPE: headers['content-type'],
    HTTP_CONTENT_ENCODING: headers['content-encoding'],
    GIT_PROTOCOL: headers['git-protocol'],
  };
  const output = execFileSync('git', ['http-backend'], { env, ...(body.length > 0 && { input: body }) });
  const end = output.indexOf('\r\n\r\n');
  const lines = output.toString('latin1', 0, end).split('\r\n');
  const { Status = '200', ...fields } = Object.fromEntries(lines.map((line) => line.split(/: (.*)/, 2)));
  // An empty pack, which shows that the client may have an object, is no download.
  const isPack = method === 'POST' && output.includes('PACK') && output.length - end > 256;
  return { status: parseInt(Status), fields, body: output.subarray(end + 4), isPack, isRefetched: method === 'GET' };
}

/** A private repository with a submodule and a file in LFS, whose objects are in signed storage. */
async function forge(workshop) {
  await publish(workshop, 'library');
  await publish(
    workshop,
    'app',
    `git -c protocol.file.allow=always submodule -q add ../example/library.git library
    git config -f .gitmodules submodule.library.url ../library.git
    echo 'large filter=lfs -text' > .gitattributes && git lfs pointer --file=payload > large`,
  );
  const storage = signedStorage('X-Amz-Signature', resource(PAYLOAD));
  const batch = () => {
    const download = { href: storage.sign(`https://storage.example.test/${OID}?X-Amz-Expires=3600`), expires_in: 3600 };
    const objects = [{ oid: OID, size: PAYLOAD.length, actions: { download } }];
    return { fields: { 'content-type': LFS_JSON }, body: JSON.stringify({ objects }) };
  };
  const server = site({ '/example/app.git/info/lfs/objects/batch': batch }, (request) => backend(workshop, request));
  const challenge = { status: 401, fields: { 'www-authenticate': 'Basic realm="forge"' } };
  return {
    'github.com': (request) => (request.headers.authorization === `Basic ${btoa(LOGIN)}` ? server(request) : challenge),
    'storage.example.test': storage.handler,
  };
}

const WHEEL = 'sample-1.0-py3-none-any.whl';
const crate = (name) => `[package]\nname = "${name}"\nversion = "1.0.0"\nedition = "2021"\n`;

/** One repository that is a package for npm, pip, Go and cargo. */
async function sources(workshop) {
  workshop.put({
    'package/package.json': { name: 'sample', version: '1.0.0' },
    'package/go.mod': 'module github.com/example/sample\n',
    'package/a.go': 'package a\n',
    'package/Cargo.toml': crate('sample'),
    'package/src/lib.rs': '',
    // A build back end of its own, so that pip needs no index.
    'package/pyproject.toml': '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n',
    'package/backend.py': `import os\ndef build_wheel(to, *_, **__):\n  os.system(f"zip -qrD {to}/${WHEEL} payload *.dist-info")\n  return "${WHEEL}"\n`,
    'package/sample-1.0.dist-info/METADATA': 'Metadata-Version: 2.1\nName: sample\nVersion: 1.0\n',
    'package/sample-1.0.dist-info/WHEEL': 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
    'package/sample-1.0.dist-info/RECORD': 'payload,,\n',
  });
  await publish(workshop, 'sample', 'cp -r ../package/. .');
  const handler = (request) => backend(workshop, request);
  return { 'github.com': handler, 'git.example.test': handler };
}

async function fileServer(workshop) {
  await publish(workshop, 'app');
  await workshop.sh('git -C example/app.git gc -q && git -C example/app.git update-server-info');
  const files = directory(join(workshop.directory, 'example'), '/example', () => ({ 'cache-control': 'no-cache' }));
  // Refs are not shared through a bucket, so a new runner has none to validate.
  const refs = resource(workshop.read('example/app.git/info/refs'), {}, { isRefetched: true });
  return { 'git.example.test': site({ ...files, '/example/app.git/info/refs': refs }) };
}

const arePayload = (...paths) => paths.map((path) => `cmp ${path} "$PUBLISHED/payload"`).join('\n');
const loggedInAs = (login) => ({
  '.gitconfig': '[credential]\n\thelper = store\n[http]\n\tproxy = http://proxy.example.test:80\n',
  '.git-credentials': `https://${login}@github.com\n`,
});
const SAMPLE = 'https://git.example.test/example/sample.git';

export const rows = [
  {
    name: 'git dependencies of npm, pip, Go and cargo',
    services: [sources],
    files: {
      'project/package.json': { name: 'project', dependencies: { sample: `git+${SAMPLE}#v1.0.0` } },
      'project/go.mod': 'module project\n\ngo 1.19\n',
      'project/main.go': 'package main\n\nimport _ "github.com/example/sample"\n',
      'project/Cargo.toml': `${crate('project')}\n[dependencies]\nsample = { git = "${SAMPLE}" }\n`,
      'project/src/lib.rs': '',
    },
    env: { npm_config_globalconfig: '$HOME/none', PIP_CONFIG_FILE: '/dev/null', GOPRIVATE: 'github.com/example' },
    script: `
      go mod tidy
      cargo fetch
      npm install --no-audit --no-update-notifier
      /usr/bin/python3 -m pip install --target lib --no-compile --no-index git+${SAMPLE}`,
    check: arePayload(
      'node_modules/sample/payload',
      'lib/payload',
      '~/go/pkg/mod/github.com/example/sample@v1.0.0/payload',
      '~/.cargo/git/checkouts/sample-*/*/payload',
    ),
  },
  {
    name: 'git and Git LFS, logged in, with a shallow submodule and http.proxy',
    services: [forge],
    files: loggedInAs(LOGIN),
    hasOwnProxy: true,
    setUp: 'git lfs install --skip-repo --skip-smudge',
    script: `
      git clone -q --recurse-submodules --shallow-submodules https://github.com/example/app.git
      git -C app lfs pull`,
    check: `git -C app fsck\ngit -C app/library fsck\n${arePayload('app/payload', 'app/library/payload', 'app/large')}`,
    strangers: [{ files: loggedInAs('eve:secret'), refusal: /Authentication failed|returned error: 504/ }],
  },
  {
    name: 'git, from a repository that is served as files',
    services: [fileServer],
    script: 'git clone https://git.example.test/example/app.git',
    check: `git -C app fsck\n${arePayload('app/payload')}`,
  },
];
