import { X509Certificate } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { unescape } from 'node:querystring';
import tls from 'node:tls';
import { type Origin, parseOrigin } from '../../http/target';
import { HostList } from '../../config/host-list';
import type { Settings } from '../../config/schema';
import { readTextFile } from '../../config/text-file';
import { ConfigError } from '../../config/validate';

export interface Parent {
  readonly origin: Origin;
  /** The value of Proxy-Authorization. */
  readonly authorization: string | undefined;
}

/** What `ngcache run` takes over from its command's environment. */
export interface Inherited {
  readonly roots: readonly string[];
  readonly proxies: Partial<Record<Origin['scheme'], string>>;
  readonly noProxy: readonly string[];
}

/** The part of the configuration that the way upstream depends on. */
export interface UpstreamConfig {
  readonly settings: Settings;
  readonly route: Route;
}

/** The `upstream` settings, ready to use: whom to trust, and whether to go through a parent. */
export class Route {
  private readonly parents: Record<Origin['scheme'], Parent | undefined>;
  private readonly direct: HostList;
  private contextMemo: tls.SecureContext | undefined;

  private constructor(
    { proxy, noProxy }: Settings['upstream'],
    /** Undefined for Node's own. */
    readonly roots: string[] | undefined,
    inherited: Inherited | undefined,
  ) {
    this.parents = {
      http: parseParent(proxy ?? inherited?.proxies.http),
      https: parseParent(proxy ?? inherited?.proxies.https),
    };
    this.direct = new HostList([...noProxy, ...(inherited?.noProxy ?? [])]);
  }

  static async load(settings: Settings['upstream'], inherited?: Inherited): Promise<Route> {
    const own = settings.ca === null ? [] : await readCertificates(settings.ca);
    const roots = inherited?.roots ?? (own.length === 0 ? undefined : await defaultRoots());
    return new Route(settings, roots && [...roots, ...own], inherited);
  }

  /** Built once: parsing the roots takes tens of milliseconds. */
  get secureContext(): tls.SecureContext {
    return (this.contextMemo ??= tls.createSecureContext({ ca: this.roots }));
  }

  parentFor(origin: Origin): Parent | undefined {
    const parent = this.parents[origin.scheme];
    return parent && !this.direct.match(origin) ? parent : undefined;
  }
}

export function certificatesIn(pem: string): string[] {
  return pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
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

/** Naming any root replaces Node's defaults, so those are named again. */
async function defaultRoots(): Promise<string[]> {
  const extra = process.env.NODE_EXTRA_CA_CERTS;
  return [...tls.rootCertificates, ...certificatesIn(extra ? await readFile(extra, 'utf8').catch(() => '') : '')];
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
