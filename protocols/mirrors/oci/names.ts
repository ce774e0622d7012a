import { parseTarget, type Target, withoutQuery } from '../../../http/target';
import type { Mirror } from '../../../proxy/mirrors/contract';

// The grammar is that of the OCI distribution specification. Nothing outside it gets to an origin.
const COMPONENT = /^[a-z\d]+(?:(?:\.|__?|-+)[a-z\d]+)*$/;
const TAG = /^\w[\w.-]{0,127}$/;
const DIGEST = /^(?:sha256:[\da-f]{64}|sha512:[\da-f]{128})$/;
const ENDPOINT = /^\/v2\/(.+)\/(manifests|blobs|referrers|tags)\/([^/]+)$/;
const HUB = 'docker.io';
const HUB_HOSTS = [HUB, 'index.docker.io', 'registry-1.docker.io'];

/** Something in a repository. */
export type Resource = { readonly repository: string } & (
  { readonly type: 'blob' | 'manifest'; readonly digest: string } | { readonly type: 'tag' | 'list' }
);

/** What a path below /v2/ names, if it is something that can be pulled. */
export function resourceAt(path: string): Resource | undefined {
  const [, repository, endpoint, reference = ''] = ENDPOINT.exec(withoutQuery(path).replace(/%3a/gi, ':')) ?? [];
  if (!repository?.split('/').every((component) => COMPONENT.test(component))) return undefined;
  if (endpoint === 'tags') return reference === 'list' ? { repository, type: 'list' } : undefined;
  if (endpoint === 'manifests' && TAG.test(reference)) return { repository, type: 'tag' };
  if (!DIGEST.test(reference)) return undefined;
  if (endpoint === 'referrers') return { repository, type: 'list' };
  return { repository, type: endpoint === 'blobs' ? 'blob' : 'manifest', digest: reference };
}

/**
 * The mirror and the origin's URL for a client's path. The registry is named by `ns`, or else by the first component,
 * or else it is Docker Hub. Undefined if no mirror has it.
 */
export function locate(
  path: string,
  { repository, type }: Resource,
  mirrors: readonly Mirror[],
): { mirror: Mirror; target: Target } | undefined {
  const parameters = parametersOf(path);
  const named = parameters.filter(isNs).map((parameter) => new URLSearchParams(parameter).get('ns')!.toLowerCase());
  if (named.length > 1) return undefined;
  const found = named.length === 1 ? atRegistry(named[0]!, repository, mirrors) : byPrefix(repository, mirrors);
  if (!found) return undefined;
  const [mirror, name] = found;
  const endpoint = withoutQuery(path).slice(`/v2/${repository}`.length).replace(/%3a/gi, ':');
  const query = type === 'list' ? parameters.filter((parameter) => !isNs(parameter)).join('&') : '';
  const { origin } = parseTarget(mirror.origin);
  return { mirror, target: parseTarget(`${origin.url}/v2/${name}${endpoint}${query && `?${query}`}`) };
}

/** The client's path for a further page of the list that it asked for with `path`. */
export function pageAt(path: string, page: Target): string {
  return `${withoutQuery(path)}?${[...parametersOf(page.path), ...parametersOf(path).filter(isNs)].join('&')}`;
}

/** A mirror, and the repository's whole name at its origin. */
type Found = readonly [mirror: Mirror, repository: string];

function byPrefix(repository: string, mirrors: readonly Mirror[]): Found | undefined {
  const mirror = mirrors.find(({ name }) => repository.startsWith(`${name}/`));
  if (mirror) return within(mirror, repository.slice(mirror.name.length + 1));
  // No account at Docker Hub has a dot, so this names a registry, and its login is not for Docker Hub.
  return /^[^/]*\.[^/]*\//.test(repository) ? undefined : atRegistry(HUB, repository, mirrors);
}

function atRegistry(host: string, repository: string, mirrors: readonly Mirror[]): Found | undefined {
  const hosts = HUB_HOSTS.includes(host) ? HUB_HOSTS : [host];
  const named = mirrors.find(({ name }) => hosts.includes(name));
  if (named) return within(named, repository);
  const whole = hosts === HUB_HOSTS ? inLibrary(repository) : repository;
  const mirror = mirrors.find((each) => hosts.includes(hostOf(each)) && whole.startsWith(namespaceOf(each)));
  return mirror && [mirror, whole];
}

function within(mirror: Mirror, repository: string): Found {
  const namespace = namespaceOf(mirror);
  const isHub = HUB_HOSTS.includes(mirror.name) || (namespace === '' && HUB_HOSTS.includes(hostOf(mirror)));
  return [mirror, namespace + (isHub ? inLibrary(repository) : repository)];
}

function inLibrary(repository: string): string {
  return repository.includes('/') ? repository : `library/${repository}`;
}

function hostOf({ origin }: Mirror): string {
  return parseTarget(origin).origin.authority;
}

/** A path in the origin is the start of its repositories' names. Empty, or with a slash at the end. */
function namespaceOf({ origin }: Mirror): string {
  return parseTarget(`${origin}/`).path.slice(1);
}

function parametersOf(path: string): string[] {
  return path
    .slice(withoutQuery(path).length + 1)
    .split('&')
    .filter(Boolean);
}

function isNs(parameter: string): boolean {
  return parameter.startsWith('ns=');
}
