import { readFile } from 'node:fs/promises';
import { rootCertificates } from 'node:tls';
import { parseHostPattern } from '../../config/host-list';
import { ConfigError } from '../../config/validate';
import { certificatesIn, type Inherited } from '../../proxy/upstream/route';

const PROXY_VARIABLES = [
  'http_proxy',
  'https_proxy',
  'HTTP_PROXY',
  'HTTPS_PROXY',
  'npm_config_proxy',
  'npm_config_https_proxy',
  'PIP_PROXY',
  'CARGO_HTTP_PROXY',
];

const ROOT_VARIABLES = [
  'SSL_CERT_FILE', // OpenSSL, and so Python, Ruby and wget; Go; uv
  'CURL_CA_BUNDLE',
  'GIT_SSL_CAINFO',
  'NODE_EXTRA_CA_CERTS',
  'npm_config_cafile',
  'PIP_CERT',
  'REQUESTS_CA_BUNDLE',
  'CARGO_HTTP_CAINFO',
  'AWS_CA_BUNDLE',
];

/** Debian, Fedora, openSUSE, and Alpine with macOS and the BSDs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

type Environment = NodeJS.ProcessEnv;

/** What the command would have trusted and gone through without ngcache. The proxy now does so in its place. */
export async function inheritedFrom(environment: Environment, needsParent: boolean): Promise<Inherited> {
  const named = Object.keys(environment).filter((name) => isAmong(name, ROOT_VARIABLES));
  const files = new Set([...SYSTEM_BUNDLES, ...named.map((name) => environment[name]!)]);
  const bundles = await Promise.all([...files].map((file) => readFile(file, 'utf8').catch(() => '')));
  return {
    roots: [...new Set([...rootCertificates, ...bundles.flatMap(certificatesIn)])],
    proxies: needsParent ? { http: proxyFor('http', environment), https: proxyFor('https', environment) } : {},
    noProxy: (environment.no_proxy ?? environment.NO_PROXY ?? '').split(/[\s,]+/).flatMap(noProxyPattern),
  };
}

/** The command's environment. `NO_PROXY` stays as it is. */
export function environmentFor(
  environment: Environment,
  proxyUrl: string,
  bundle: string,
  aptConfig: string,
): Environment {
  const kept = Object.entries(environment).filter(([name]) => !isAmong(name, [...PROXY_VARIABLES, ...ROOT_VARIABLES]));
  return {
    // Hugging Face's chunked protocol uses signed URLs that no cache can reuse.
    HF_HUB_DISABLE_XET: '1',
    ...Object.fromEntries(kept),
    ...Object.fromEntries(PROXY_VARIABLES.map((name) => [name, proxyUrl])),
    ...Object.fromEntries(ROOT_VARIABLES.map((name) => [name, bundle])),
    // From Node 22.21 and 24 on, this makes fetch and node:http read the variables.
    NODE_USE_ENV_PROXY: '1',
    APT_CONFIG: aptConfig,
  };
}

/** apt takes its roots from its configuration alone. It reads one extra file, so the user's own is copied in. */
export async function aptConfigFor(environment: Environment, bundle: string): Promise<string> {
  const own = environment.APT_CONFIG ? await readFile(environment.APT_CONFIG, 'utf8').catch(() => '') : '';
  return /["\n]/.test(bundle) ? own : `${own}\nAcquire::https::CaInfo "${bundle}";\n`;
}

function proxyFor(scheme: string, environment: Environment): string | undefined {
  const name = [`${scheme}_proxy`, `${scheme.toUpperCase()}_PROXY`, 'all_proxy', 'ALL_PROXY'].find(
    (candidate) => environment[candidate],
  );
  if (name === undefined) return undefined;
  const url = environment[name]!.includes('://') ? environment[name]! : `http://${environment[name]}`;
  if (/^https?:/i.test(url) && URL.canParse(url)) return url;
  throw new ConfigError(
    `${name}: only an http:// or https:// proxy can be the parent; unset it or set upstream.proxy.`,
  );
}

/** In NO_PROXY a name covers its subdomains. Entries that mean nothing to us are the tools' own business. */
function noProxyPattern(entry: string): string[] {
  try {
    return [parseHostPattern(entry).kind === 'exact' ? `.${entry}` : entry];
  } catch {
    return [];
  }
}

function isAmong(name: string, names: readonly string[]): boolean {
  return names.some((candidate) => candidate.toLowerCase() === name.toLowerCase());
}
