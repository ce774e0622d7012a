import { X509Certificate } from 'node:crypto';
import { unescape } from 'node:querystring';
import tls from 'node:tls';
import { type Origin, parseOrigin } from '../../http/target';
import { HostList } from '../../config/host-list';
import type { Settings } from '../../config/schema';
import { readTextFile } from '../../config/text-file';
import { ConfigError } from '../../config/validate';
import { certificatesIn, systemRoots } from './roots';

export interface Parent {
  readonly origin: Origin;
  /** The value of Proxy-Authorization. */
  readonly authorization: string | undefined;
}

/** What `ngcache run` takes over from its command's environment. */
export interface Inherited {
  readonly roots: readonly string[];
  /** The first that covers an origin counts. One without a URL means no parent. */
  readonly parents: readonly { readonly scheme?: Origin['scheme']; readonly host: string; readonly url?: string }[];
  readonly noProxy: readonly string[];
}

/** The part of the configuration that the way upstream depends on. */
export interface UpstreamConfig {
  readonly settings: Settings;
  readonly route: Route;
  /** Whether the origin is reached even offline. */
  isLocal?(origin: Origin): boolean;
}

/** The `upstream` settings, ready to use: whom to trust, and whether to go through a parent. */
export class Route {
  private readonly parents: readonly { scheme?: Origin['scheme']; hosts: HostList; parent: Parent | undefined }[];
  private readonly direct: HostList;
  private contextMemo: tls.SecureContext | undefined;

  private constructor(
    { proxy, noProxy }: Settings['upstream'],
    readonly roots: string[],
    inherited: Inherited | undefined,
  ) {
    const parents: Inherited['parents'] = proxy === null ? (inherited?.parents ?? []) : [{ host: '*', url: proxy }];
    this.parents = parents.map(({ scheme, host, url }) => ({
      scheme,
      hosts: new HostList([host]),
      parent: parseParent(url),
    }));
    this.direct = new HostList([...noProxy, ...(inherited?.noProxy ?? [])]);
  }

  static async load(settings: Settings['upstream'], inherited?: Inherited): Promise<Route> {
    const own = settings.ca === null ? [] : await readCertificates(settings.ca);
    return new Route(settings, [...(inherited?.roots ?? (await systemRoots())), ...own], inherited);
  }

  /** Built once: parsing the roots takes tens of milliseconds. */
  get secureContext(): tls.SecureContext {
    return (this.contextMemo ??= tls.createSecureContext({ ca: this.roots }));
  }

  parentFor(origin: Origin): Parent | undefined {
    if (this.parents.length === 0 || this.direct.match(origin)) return undefined;
    return this.parents.find(({ scheme = origin.scheme, hosts }) => scheme === origin.scheme && hosts.match(origin))
      ?.parent;
  }
}

async function readCertificates(path: string): Promise<string[]> {
  const certificates = certificatesIn(await readTextFile(path));
  try {
    if (certificates.map((pem) => new X509Certificate(pem)).length > 0) return certificates;
  } catch {
    // Reported below.
  }
  throw new ConfigError(`${path}: upstream.ca: expected valid certificates in PEM form`);
}

function parseParent(text: string | undefined): Parent | undefined {
  const url = text === undefined ? undefined : new URL(text);
  return url && { origin: parseOrigin(url.origin), authorization: basicAuthorization(url) };
}

/** RFC 7617, from the user information of a URL. */
export function basicAuthorization({ username, password }: URL): string | undefined {
  return username || password
    ? `Basic ${Buffer.from(`${unescape(username)}:${unescape(password)}`).toString('base64')}`
    : undefined;
}
