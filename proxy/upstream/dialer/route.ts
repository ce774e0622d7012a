import { X509Certificate } from 'node:crypto';
import { unescape } from 'node:querystring';
import { type Origin, parseOrigin } from '../../../http/target';
import { HostList } from '../../../config/host-list';
import type { Settings } from '../../../config/schema';
import { readTextFile } from '../../../config/text-file';
import { ConfigError } from '../../../config/validate';
import { certificatesIn, systemRoots } from './roots';

export interface Parent {
  readonly origin: Origin;
  /** The value of Proxy-Authorization. */
  readonly authorization: string | undefined;
  /** Set for a SOCKS5 parent, of whose `origin` only the host and port count. */
  readonly socks?: { readonly resolvesNames: boolean; readonly login: SocksLogin | undefined };
}

export interface SocksLogin {
  readonly user: Buffer;
  readonly password: Buffer;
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
  /** The origins that are never offered HTTP/2. */
  readonly http1: HostList;

  private constructor(
    { proxy, noProxy, http1 }: Settings['upstream'],
    readonly roots: string[],
    inherited: Inherited | undefined,
  ) {
    const parents: Inherited['parents'] = proxy === null ? (inherited?.parents ?? []) : [{ host: '*', url: proxy }];
    this.parents = parents.map(({ scheme, host, url }) => ({
      scheme,
      hosts: new HostList([host]),
      parent: parseParent(url),
    }));
    this.http1 = new HostList(http1);
    this.direct = new HostList([...noProxy, ...(inherited?.noProxy ?? [])]);
  }

  static async load(settings: Settings['upstream'], inherited?: Inherited): Promise<Route> {
    const own = settings.ca === null ? [] : await readCertificates(settings.ca);
    return new Route(settings, [...(inherited?.roots ?? (await systemRoots())), ...own], inherited);
  }

  /** The parent, if it takes plain requests itself. Through a SOCKS parent they are sent as to the origin. */
  httpParentFor(origin: Origin): Parent | undefined {
    const parent = this.parentFor(origin);
    return parent?.socks ? undefined : parent;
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
  if (text === undefined) return undefined;
  const url = new URL(text);
  if (!url.protocol.startsWith('socks'))
    return { origin: parseOrigin(url.origin), authorization: basicAuthorization(url) };
  const [user, password] = [Buffer.from(unescape(url.username)), Buffer.from(unescape(url.password))];
  if (user.length > 255 || password.length > 255)
    throw new ConfigError('The user name and the password of a SOCKS parent can have 255 bytes each at most.');
  return {
    origin: parseOrigin(`http://${url.hostname}:${url.port || 1080}`),
    authorization: undefined,
    // As in curl, the "h" leaves host names to the parent.
    socks: {
      resolvesNames: url.protocol === 'socks5h:',
      login: url.username || url.password ? { user, password } : undefined,
    },
  };
}

/** RFC 7617, from the user information of a URL. */
export function basicAuthorization({ username, password }: URL): string | undefined {
  return username || password
    ? `Basic ${Buffer.from(`${unescape(username)}:${unescape(password)}`).toString('base64')}`
    : undefined;
}
