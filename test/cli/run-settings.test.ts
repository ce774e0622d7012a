import { chmodSync, chownSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { commandFor, makeDirectory } from '../../cli/run/environment';
import { planFor } from '../../cli/run/plan';
import { writePreload } from '../../cli/run/preload-file';
import { rootsInStore, trustStoreOf } from '../../cli/run/java/trust-store';
import { node as nodeTool } from '../../cli/run/tools/node';
import { npm as npmTool } from '../../cli/run/tools/npm';
import { User } from '../../cli/run/user';
import { parseOrigin } from '../../http/target';
import { certificatesIn } from '../../proxy/upstream/dialer/roots';
import { Route } from '../../proxy/upstream/dialer/route';
import { originCertificate } from '../support/certificates';
import { temporaryDirectory } from '../support/cleanup';
import { startOrigin } from '../support/origin';
import { ownSettings } from '../support/own-settings';
import { ngcache } from '../support/process';

const ONLINE = { upstream: { proxy: null }, cache: { offline: false } };
const PROXY = 'http://127.0.0.1:1';

async function planned(
  environment,
  { command = 'make', platform, settings = ONLINE, home = temporaryDirectory() } = {},
) {
  const user = new User({ HOME: home, ...environment }, [command].flat(), home, platform);
  const plan = await planFor(user, settings);
  const proxy = { url: PROXY, roots: plan.inherited.roots, directory: temporaryDirectory() };
  return {
    ...plan,
    parent: plan.inherited.parents.find(({ host }) => host === '*')?.url,
    variables: commandFor(user, plan.setups, proxy).environment,
  };
}

test("fetch reaches an origin that takes npm's root and pip's proxy", async () => {
  const own = await ownSettings();
  own.origin.replies({}, 'one');
  own.write({ '.npmrc': 'cafile = "${ROOTS}" ; ours\n' });
  const script = `fetch('${own.url}').then((response) => response.text()).then(console.log)`;
  const env = { ROOTS: own.ca, PIP_PROXY: own.proxy.replace('//', '//ann:p%40ss@') };
  expect(await own.run([process.execPath, '-e', script], env)).toMatchObject({ code: 0, stdout: 'one\n' });
  expect(own.origin.lastRequest.headers.via).toContain('ngcache');
  expect(own.parent.asked[0].headers['proxy-authorization']).toBe(`Basic ${btoa('ann:p@ss')}`);
});

test("the parent is the proxy of the command's tool, else of the environment, else of any tool", async () => {
  const tools = { npm_config_https_proxy: 'npm.test:1', CARGO_HTTP_PROXY: 'https://cargo.test' };
  const all = { ...tools, all_proxy: 'http://all.test' };
  expect((await planned(all, { command: '/opt/cargo' })).parent).toBe('https://cargo.test');
  expect((await planned(all)).parent).toBe('http://all.test');
  expect((await planned(tools)).parent).toBe('http://npm.test:1');
});

describe('an install by npm', () => {
  const CAFILE = 'cafile=ours.pem';
  /** A machine with links to Node and npm in ~/bin. */
  function variablesWith({ files = {}, args = ['ci'], env = () => ({}), npm = 'npm-cli.js' }) {
    const home = temporaryDirectory();
    const all = { 'node/bin/node': '', [`node/npm/bin/${npm}`]: '', ...files };
    for (const [name, text] of Object.entries(all)) {
      mkdirSync(dirname(join(home, name)), { recursive: true });
      writeFileSync(join(home, name), text, { mode: 0o755 });
    }
    mkdirSync(join(home, 'bin'));
    symlinkSync('../node/bin/node', join(home, 'bin/node'));
    symlinkSync(`../node/npm/bin/${npm}`, join(home, 'bin/npm'));
    const user = new User({ HOME: home, PATH: join(home, 'bin'), ...env(home) }, ['npm', ...args], home);
    // The machine's own /etc/npmrc may name a cafile.
    const text = user.text.bind(user);
    user.text = (path) => (path?.startsWith('/etc/') ? '' : text(path));
    const proxy = { url: PROXY, roots: [], directory: home };
    return commandFor(user, [npmTool.inspect(user), nodeTool.inspect(user)], proxy).environment;
  }
  const withScript = { 'package.json': '{ "scripts": { "postinstall": "cd web && npm ci" } }' };

  test.each([{}, { files: { '.npmrc': 'prefix=~/g' } }, { files: withScript, args: ['ci', '--ignore-scripts'] }])(
    "is left to Node's roots where it has no others: %j",
    (machine) => {
      const variables = variablesWith(machine);
      expect(variables.npm_config_cafile).toBeUndefined();
      expect(variables.NODE_EXTRA_CA_CERTS).toMatch(/roots\.pem$/);
    },
  );

  test.each([
    ['a variable', { env: () => ({ npm_config_ca: 'ours' }) }],
    ['a flag', { args: ['ci', '--prefix=web'] }],
    ['an abbreviated flag', { args: ['ci', '--userc=web'] }],
    ['another command', { args: ['run', 'build'] }],
    ['an install script', { files: withScript }],
    ['a shim', { npm: 'shim' }],
    ['the prefix in .npmrc', { files: { '.npmrc': 'prefix=~/g', 'g/etc/npmrc': CAFILE } }],
    ['PREFIX', { env: (home) => ({ PREFIX: join(home, 'g') }), files: { 'g/etc/npmrc': CAFILE } }],
    ['the prefix of a linked Node', { files: { 'node/etc/npmrc': CAFILE } }],
    ['userconfig in .npmrc', { files: { '.npmrc': 'userconfig=${HOME}/own', own: CAFILE } }],
    ["globalconfig in npm's own npmrc", { files: { 'node/npm/npmrc': 'globalconfig=~/own', own: CAFILE } }],
  ])('gets a cafile where it may have roots from %s', (_, machine) => {
    expect(variablesWith(machine).npm_config_cafile).toMatch(/roots\.pem$/);
  });
});

test('a proxy on another machine is not the parent for localhost', async () => {
  const { inherited } = await planned({ PIP_PROXY: 'http://proxy.test' });
  const route = await Route.load({ proxy: null, noProxy: [], http1: [], ca: null }, inherited);
  const hosts = ['localhost:8080', '127.0.0.2', '[::1]', 'origin.test'];
  expect(hosts.filter((host) => route.parentFor(parseOrigin(`http://${host}`)))).toEqual(['origin.test']);
});

test("a local server with a certificate of its own is left to the command's judgement", async () => {
  const { tls, caFile } = await originCertificate();
  const origin = await startOrigin({ tls });
  origin.replies({}, 'one');
  const script = `const { ProxyAgent, request } = require(${JSON.stringify(require.resolve('undici'))});
    (async () => {
      for (const ca of [fs.readFileSync(${JSON.stringify(caFile)}), undefined]) {
        const dispatcher = new ProxyAgent({ uri: process.env.https_proxy, requestTls: { ca } });
        console.log(await request('${origin.url}', { dispatcher }).then(({ body }) => body.text(), ({ code }) => code));
        await dispatcher.destroy();
      }
    })()`;
  const { stdout } = await ngcache(['run', '--', process.execPath, '-e', script]);
  expect(stdout).toMatch(/^one\n(UNABLE_TO_|SELF_SIGNED)/);
});

test('a tool with a SOCKS4 proxy keeps it, except offline', async () => {
  const PIP_PROXY = 'socks4://ann:secret@proxy.test';
  const { variables, advice, parent } = await planned({ PIP_PROXY });
  expect([variables.PIP_PROXY, variables.https_proxy, parent]).toEqual([PIP_PROXY, PROXY, undefined]);
  expect(variables.REQUESTS_CA_BUNDLE).toBe(variables.SSL_CERT_FILE);
  expect(advice).toEqual([expect.stringMatching(/^pip's proxy: (?!.*secret)/)]);
  const offline = await planned({ PIP_PROXY }, { settings: { ...ONLINE, cache: { offline: true } } });
  expect(offline.variables.PIP_PROXY).toBe(PROXY);
  await expect(planned({ https_proxy: PIP_PROXY })).rejects.toThrow('https_proxy: only an http://');
});

test("the JVM keeps the user's options, trust store and NO_PROXY", async () => {
  const home = temporaryDirectory();
  const [root] = certificatesIn(readFileSync((await originCertificate()).caFile, 'utf8'));
  writeFileSync(join(home, 'my store'), trustStoreOf([root]));
  const JAVA_TOOL_OPTIONS = '-Xmx1g "-Djavax.net.ssl.trustStore=my store"';
  const { variables } = await planned({ JAVA_TOOL_OPTIONS, NO_PROXY: 'intranet.test' }, { home });
  expect(variables.JAVA_TOOL_OPTIONS.startsWith(`${JAVA_TOOL_OPTIONS} `)).toBe(true);
  expect(variables.JAVA_TOOL_OPTIONS).toContain('nonProxyHosts=localhost|127.*|[::1]|intranet.test|*.intranet.test ');
  const [, store] = /.*trustStore=(\S+)/.exec(variables.JAVA_TOOL_OPTIONS);
  expect(rootsInStore(readFileSync(store))).toContain(root);
});

test('a damaged certificate, or a path that leads nowhere, is left out', async () => {
  const home = temporaryDirectory();
  writeFileSync(join(home, 'bad.pem'), '-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n');
  const { inherited } = await planned({ PIP_CERT: 'bad.pem', DENO_CERT: '/dev/stdin', SSL_CERT_DIR: 'none' }, { home });
  expect(inherited.roots).toEqual((await planned({})).inherited.roots);
});

test("the command's files get a plain, absolute path whatever TMPDIR is", async () => {
  const plain = temporaryDirectory();
  const parents = [relative('.', plain), ...['a "b', 'a\nb', 'a:${b},c'].map((name) => join(plain, name))];
  for (const parent of parents) {
    mkdirSync(parent, { recursive: true });
    const directory = await makeDirectory(parent);
    rmSync(directory, { recursive: true });
    expect(directory).toMatch(/^\/[\w./-]+$/);
  }
});

test("what lies at the name of Node's preload is replaced, or else not used", async () => {
  const directory = await makeDirectory(temporaryDirectory());
  const write = (name, text) => (writeFileSync(join(directory, name), text), join(directory, name));
  const path = writePreload({ directory, write });
  const source = readFileSync(path, 'utf8');
  writeFileSync(path, 'planted');
  expect(readFileSync(writePreload({ directory, write }), 'utf8')).toBe(source);
  rmSync(path);
  mkdirSync(path);
  expect(readFileSync(writePreload({ directory, write }), 'utf8')).toBe(source);
});

test("another user's file in a directory like /tmp names no proxy", async () => {
  const shared = temporaryDirectory();
  const home = join(shared, 'project');
  mkdirSync(home);
  chmodSync(shared, 0o1777);
  writeFileSync(join(shared, '.npmrc'), 'proxy=http://other.test');
  expect((await planned({}, { home })).parent).toBe('http://other.test');
  // Only root can give a file away.
  if (process.getuid() === 0) chownSync(join(shared, '.npmrc'), 1234, 1234);
  else jest.spyOn(process, 'getuid').mockReturnValue(process.getuid() + 1);
  const { parent } = await planned({}, { home }).finally(() => jest.restoreAllMocks());
  expect(parent).toBeUndefined();
});

test("a dnf wrapper, which everyone can read, does not hold the password of dnf's proxy", async () => {
  const home = temporaryDirectory();
  writeFileSync(join(home, 'dnf'), '', { mode: 0o755 });
  const user = new User({ HOME: home, PATH: home }, ['dnf'], home);
  const conf = '[main]\nproxy=socks4://proxy.test\nproxy_username=ann\nproxy_password=hunter2';
  user.text = (path) => (path === '/etc/dnf/dnf.conf' ? conf : '');
  const directory = temporaryDirectory();
  commandFor(user, (await planFor(user, ONLINE)).setups, { url: PROXY, roots: [], directory });
  expect(readFileSync(join(directory, 'bin/dnf'), 'utf8')).not.toContain('hunter2');
});

test('Go gets a note on macOS and Windows alone', async () => {
  const advice = async (command, platform) => (await planned({}, { command, platform })).advice.join();
  expect(await advice('go', 'darwin')).toMatch(/macOS.*ngcache ca/);
  expect(await advice('go.exe', 'win32')).toMatch(/Windows.*ngcache ca/);
  expect([await advice('go', 'linux'), await advice('npm', 'darwin')]).toEqual(['', '']);
});
