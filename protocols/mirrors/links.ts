import type { Logger } from 'pino';
import { BoundedMap } from '../../collections/bounded-map';
import { fingerprint } from '../../policy/sharing/credentials';
import type { Mirror, MirrorRequest } from '../../proxy/mirrors/contract';
import { pathOf } from './paths';

/** A reload makes new mirrors, and so repeats the warnings that still hold. */
const warned = new WeakMap<Mirror, Map<string, true>>();

/** Makes the links in one client's answer lead through the mirror. */
export class Links {
  constructor(
    readonly mirror: Mirror,
    readonly request: MirrorRequest,
    private readonly log: Logger,
  ) {}

  /** Differs whenever the same document would be rewritten differently. */
  get version(): string {
    const { name, origin, links, login, forwardLogin } = this.mirror;
    const { ownUrl, client } = this.request;
    const terms = [ownUrl, name, origin, links, login !== null, forwardLogin, client.user !== undefined];
    return fingerprint(JSON.stringify(terms)).slice(0, 8);
  }

  /** The mirror's URL for this one, if it has one. */
  through(url: URL): string | undefined {
    const path = pathOf(this.mirror, url);
    return path && this.request.ownUrl + path;
  }

  /** For a download: the mirror's URL, or else this one, of which the operator is told. */
  to(url: URL): string {
    const mirrored = this.through(url);
    if (mirrored === undefined) this.warnOf(url);
    return mirrored ?? url.href;
  }

  private warnOf({ origin }: URL): void {
    const { mirror } = this;
    const origins = warned.get(mirror) ?? new BoundedMap<string, true>(100);
    if (origins.has(origin)) return;
    warned.set(mirror, origins.set(origin, true));
    this.log.warn(
      { mirror: mirror.name, to: origin },
      `A link leads clients past the mirror. To serve it too, add it to mirrors.${mirror.name}.links`,
    );
  }
}

/** An http: or https: link, resolved. Without `base`, it has to be absolute. */
export function parseLink(reference: string, base?: string): URL | undefined {
  try {
    const url = new URL(reference, base);
    return url.protocol === 'http:' || url.protocol === 'https:' ? url : undefined;
  } catch {
    return undefined;
  }
}
