import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { eventually } from '../support/eventually';
import { HOST, ownSettings } from '../support/own-settings';
import { run, succeeds } from '../support/process';

// Each tool is given a root and a proxy in its own way, and asks for something that the origin does not have.

const TOOLS = join(__dirname, 'matrix/tools/node_modules');

const words = (line) => line.split(' ');
const pem = (path) => readFileSync(path, 'utf8');
const json = JSON.stringify;

async function trustStore({ ca, home }, type) {
  const path = join(home, 'own.store');
  const options = `-importcert -noprompt -file ${ca} -keystore ${path} -storetype ${type} -storepass secret12`;
  await succeeds(run('keytool', words(options)));
  return {
    'javax.net.ssl.trustStore': path,
    'javax.net.ssl.trustStoreType': type,
    'javax.net.ssl.trustStorePassword': 'secret12',
  };
}
const javaProxy = ({ parent }) => ({ 'https.proxyHost': '127.0.0.1', 'https.proxyPort': parent.port });
const listed = (properties, prefix, separator) =>
  Object.entries(properties)
    .map(([key, value]) => `${prefix}${key}=${value}`)
    .join(separator);

const gradleBuild = (url) => ({
  'settings.gradle': '',
  'build.gradle': `repositories { maven { url '${url}' } }
    configurations { wanted }
    dependencies { wanted 'test:a:1' }
    task fetch { doLast { configurations.wanted.resolvedConfiguration.lenientConfiguration.files } }`,
});

const PACKAGE = { dependencies: { a: '1' } };
const pnpm =
  (program) =>
  ({ ca, proxy, url }) => ({
    files: {
      '.npmrc': `cafile=${ca}\nhttps-proxy=${proxy}\nregistry=${url}\nfetch-retries=0\n`,
      'package.json': json(PACKAGE),
    },
    command: `${TOOLS}/${program} install`,
  });

const ROWS = {
  'curl, .curlrc': ({ ca, proxy, url }) => ({
    files: { '.curlrc': `cacert = "${ca}"\nproxy = ${proxy}\n` },
    command: `curl ${url}/a`,
  }),
  'wget, .wgetrc': ({ ca, proxy, url }) => ({
    files: { '.wgetrc': `ca-certificate = ${ca}\nhttps_proxy = ${proxy}\n` },
    command: `wget ${url}/a`,
  }),
  'git, http.proxy': ({ ca, proxy, url }) => ({
    files: { '.gitconfig': '[include]\npath = work\n', work: `[http]\nproxy = ${proxy}\nsslCAInfo = ${ca}\n` },
    command: `git ls-remote ${url}/a.git`,
  }),
  'git, keys for one URL': ({ ca, proxy, url }) => ({
    files: { '.gitconfig': `[http "${url}/a.git"]\nproxy = ${proxy}\nsslCAInfo = ${ca}\n` },
    env: { GIT_CONFIG_COUNT: '1', GIT_CONFIG_KEY_0: `url.${url}/.insteadOf`, GIT_CONFIG_VALUE_0: 'short:' },
    command: 'git ls-remote short:a.git',
  }),
  'npm, .npmrc': ({ ca, proxy, url }) => ({
    files: { '.npmrc': `ca=${json(pem(ca))}\nhttps-proxy=${proxy}\nregistry=${url}\n` },
    command: 'npm view a',
  }),
  'pip, pip.conf': ({ ca, proxy, url }) => ({
    files: { '.config/pip/pip.conf': `[global]\ncert = ${ca}\nproxy = ${proxy}\nindex-url = ${url}\n` },
    command: '/usr/bin/python3 -m pip download a',
  }),
  'poetry, auth.toml': ({ ca, proxy, url }) => ({
    files: {
      '.config/pypoetry/auth.toml': `[certificates.own]\ncert = "${ca}"\n`,
      'pyproject.toml': `[tool.poetry]\nname = "p"\nversion = "1"\ndescription = ""\nauthors = []
        [tool.poetry.dependencies]\npython = "^3"\na = "1"
        [[tool.poetry.source]]\nname = "own"\nurl = "${url}"\n`,
    },
    env: { https_proxy: proxy, POETRY_VIRTUALENVS_CREATE: 'false' },
    command: 'poetry lock',
  }),
  'cargo, config.toml': ({ ca, proxy, url, home }) => ({
    files: {
      '.cargo/config.toml': `[http]\nproxy = "${proxy}"\ncainfo = "${ca}"\n[registries.own]\nindex = "sparse+${url}/"\n`,
    },
    env: {
      CARGO_HOME: join(home, '.cargo'),
      RUSTUP_HOME: process.env.RUSTUP_HOME ?? join(process.env.HOME, '.rustup'),
    },
    command: 'cargo install --registry own a',
  }),
  'gem, .gemrc': ({ ca, proxy, url }) => ({
    files: { '.gemrc': `:ssl_ca_cert: ${ca}\nhttp_proxy: ${proxy}\n` },
    command: `gem fetch --clear-sources --source ${url} a`,
  }),
  'bundle, its config': ({ ca, proxy, url, home }) => ({
    files: { 'user/config': `BUNDLE_SSL_CA_CERT: "${ca}"\n`, Gemfile: `source "${url}"\ngem "a"\n` },
    env: { https_proxy: proxy, BUNDLE_USER_CONFIG: join(home, 'user/config') },
    command: 'bundle lock',
  }),
  'composer, cafile': ({ ca, proxy, url }) => ({
    files: {
      'composer.json': json({
        config: { cafile: ca },
        repositories: [{ type: 'composer', url }, { 'packagist.org': false }],
        require: { 'a/a': '1' },
      }),
    },
    env: { https_proxy: proxy, COMPOSER_ALLOW_SUPERUSER: '1' },
    command: 'composer update -n',
  }),
  'skopeo, certs.d': ({ ca, proxy }) => ({
    files: { [`.config/containers/certs.d/${HOST}/ca.crt`]: pem(ca) },
    env: { https_proxy: proxy },
    command: `skopeo inspect docker://${HOST}/a`,
  }),
  'podman, certs.d': ({ ca, proxy, home }) => ({
    files: { [`.config/containers/certs.d/${HOST}/ca.crt`]: pem(ca) },
    env: { https_proxy: proxy },
    command: `podman --root ${home}/r --runroot ${home}/s --storage-driver vfs pull ${HOST}/a`,
  }),
  'apt-get, its config': ({ ca, proxy, url, home }) => ({
    files: {
      'own.conf': `Dir "${home}";\nDir::State::Lists "${home}";\nAcquire::https::CaInfo "${ca}";\nAcquire::https::Proxy "${proxy}";\n`,
      'etc/apt/apt.conf.d/proxy': `Acquire::https::Proxy "${proxy}";\n`,
      'etc/apt/sources.list': `deb [trusted=yes] ${url} ./\n`,
    },
    env: { APT_CONFIG: join(home, 'own.conf') },
    command: 'apt-get update',
  }),
  'dnf, SSL_CERT_DIR': ({ ca, proxy, url, home }) => ({
    files: { 'certs/own.pem': pem(ca) },
    env: { https_proxy: proxy, SSL_CERT_DIR: join(home, 'certs') },
    command: `dnf --installroot ${home}/root --releasever 1 --repofrompath own,${url} makecache`,
  }),
  'pacman, --config': ({ ca, proxy, url, home }) => ({
    files: { 'own.conf': `[options]\nDBPath = ${home}\nLogFile = ${home}/log\n[own]\nServer = ${url}\n` },
    env: { https_proxy: proxy, SSL_CERT_FILE: ca },
    command: `${process.getuid() === 0 ? '' : 'unshare -r '}pacman -Sy --config own.conf`,
  }),
  'mvn, MAVEN_OPTS and a JKS store': async (own) => ({
    files: {
      'settings.xml': `<settings><localRepository>${own.home}/m2</localRepository><mirrors><mirror>
        <id>own</id><mirrorOf>*</mirrorOf><url>${own.url}</url></mirror></mirrors></settings>`,
    },
    env: { MAVEN_OPTS: listed({ ...(await trustStore(own, 'JKS')), ...javaProxy(own) }, '-D', ' ') },
    command: 'mvn -B -s settings.xml test:a:1:goal',
  }),
  'gradle, gradle.properties and an encrypted store': async (own) => ({
    files: {
      ...gradleBuild(own.url),
      'gradle.properties': listed({ ...(await trustStore(own, 'PKCS12')), ...javaProxy(own) }, 'systemProp.', '\n'),
    },
    env: { GRADLE_USER_HOME: join(own.home, '.gradle') },
    // By its path, as ./gradlew is.
    command: '/usr/bin/gradle --no-daemon fetch',
  }),
  'bazel, .bazelrc': async (own) => ({
    files: {
      '.bazelrc': listed(await trustStore(own, 'JKS'), 'startup --host_jvm_args=-D', '\n'),
      WORKSPACE: `load("//:a.bzl", "a")\na(name = "a")\n`,
      'a.bzl': `def _a(ctx):\n    ctx.download("${own.url}/a", "a")\na = repository_rule(_a)\n`,
      BUILD: '',
    },
    env: { https_proxy: own.proxy },
    command: `bazel --batch --output_user_root=${own.home}/out query @a//:all`,
  }),
  'Yarn 1, .yarnrc': ({ ca, proxy, url }) => ({
    files: { '.yarnrc': `cafile "${ca}"\nhttps-proxy "${proxy}"\nregistry "${url}"\n`, 'package.json': json(PACKAGE) },
    command: `${TOOLS}/yarn-1/bin/yarn.js install`,
  }),
  "Yarn 4, .yarnrc.yml beside Yarn 1's file": ({ ca, proxy, url }) => ({
    files: {
      '.yarnrc': `cafile "${ca}"\n`,
      '.yarnrc.yml': `httpsCaFilePath: ${ca}\nhttpsProxy: "${proxy}"\nnpmRegistryServer: "${url}"\n`,
      'package.json': json({ ...PACKAGE, packageManager: 'yarn@4.0.0' }),
    },
    command: `${TOOLS}/yarn-4/bin/yarn.js install`,
  }),
  'pnpm 10, .npmrc': pnpm('pnpm-10/bin/pnpm.cjs'),
  'pnpm 12, .npmrc': pnpm(`pnpm-${process.arch}/pnpm`),
  'bun, .npmrc': ({ ca, proxy, url }) => ({
    files: { '.npmrc': `cafile=${ca}\nregistry=${url}\n`, 'package.json': json(PACKAGE) },
    env: { https_proxy: proxy },
    command: `${TOOLS}/bun-${process.arch}/bin/bun install`,
  }),
  'deno, DENO_CERT': ({ ca, proxy, url }) => ({
    env: { https_proxy: proxy, DENO_CERT: ca },
    command: `${TOOLS}/deno-${process.arch}/deno run --allow-import ${url}/a.ts`,
  }),
};

// prepare.sh leaves Bazel out, for its size.
const hasBazel = spawnSync('sh', ['-c', 'command -v bazel']).status === 0;

for (const [name, row] of Object.entries(ROWS)) {
  (hasBazel || !name.startsWith('bazel') ? test : test.skip)(
    `the user's own root and proxy stay in force: ${name}`,
    async () => {
      const own = await ownSettings();
      const { files, env, command } = await row(own);
      own.write(files);
      const { stdout, stderr } = await own.run(words(command), env);
      if (own.origin.requests.length === 0) throw new Error(`nothing reached the origin\n${stdout}${stderr}`);
      for (const { headers } of own.origin.requests) expect(headers.via).toContain('ngcache');
      expect(own.edited()).toEqual([]);
    },
    180_000,
  );
}

test("Gradle's daemon serves one run, and stops after it", async () => {
  const own = await ownSettings();
  own.write(gradleBuild(own.url));
  own.write({ 'pid.gradle': 'println "daemon " + java.lang.management.ManagementFactory.runtimeMXBean.name' });
  const env = { GRADLE_USER_HOME: join(own.home, '.gradle'), https_proxy: own.proxy, SSL_CERT_FILE: own.ca };
  const daemons = [];
  for (let runs = 0; runs < 2; runs++) {
    const { stdout, stderr } = await own.run(words('gradle --daemon -I pid.gradle fetch'), env);
    expect(stderr).toMatch(/ngcache: \d+ of [1-9]/);
    daemons.push(/daemon (\d+)@/.exec(stdout)[1]);
  }
  const states = () => spawnSync('ps', ['-o', 'stat=', '-p', daemons.join()], { encoding: 'utf8' }).stdout;
  await eventually(() => expect(states()).toMatch(/^(Z.*\n)*$/), 60_000);
}, 240_000);
