import { X509Certificate } from 'node:crypto';
import { BoundedMap } from '../../../collections/bounded-map';
import { messageOf } from '../../../http/problem';
import { type DialForIssuer, downloadIssuers } from './issuer-download';

/** For one chain, which also bounds its depth. */
const MOST_DOWNLOADS = 5;
/** In milliseconds. */
const KEPT = { answer: 3_600_000, failure: 5000 };

/** On whose behalf a connection is made. Nothing that was learnt for one `id` is used for another. */
export interface Requester {
  readonly id: string;
  readonly dial: DialForIssuer;
}

/** Finds the certificates that an origin left out of its chain, by Authority Information Access. */
export class Intermediates {
  private readonly downloads = new BoundedMap<string, { certificates: Promise<X509Certificate[]>; until: number }>(256);
  private parsedRoots: X509Certificate[] | undefined;

  constructor(private readonly roots: readonly string[]) {}

  /**
   * The certificates between `last` and a root, in PEM form; none if it names no issuer. Rejects with the reason why
   * there is no such chain.
   *
   * Node can hand them to OpenSSL only beside the roots, where any that names itself as its issuer would be one. So
   * such a certificate is never returned, and nor is one whose signatures do not lead to a root. The rest (dates,
   * constraints, purposes) OpenSSL checks in the next handshake.
   */
  async above(last: X509Certificate, requester: Requester): Promise<string[]> {
    let downloads = 0;
    let failure: string | undefined;
    const seen = new Set<string>();
    const climb = async (child: X509Certificate, atHand: X509Certificate[]): Promise<string[] | undefined> => {
      for (const url of [undefined, ...issuerUrls(child)]) {
        if (url && ++downloads > MOST_DOWNLOADS) break;
        const fail = (cause: string): [] => ((failure ??= `its issuer at ${url} cannot be used: ${cause}`), []);
        const offered = url ? await this.download(url, requester).catch((error) => fail(messageOf(error))) : atHand;
        for (const issuer of offered) {
          if (seen.has(issuer.fingerprint256) || !isIntermediate(issuer) || !hasSigned(issuer, child)) continue;
          seen.add(issuer.fingerprint256);
          const rest = this.isUnderRoot(issuer) ? [] : await climb(issuer, offered);
          if (rest) return [issuer.toString(), ...rest];
        }
        if (url) fail('it leads to no trusted root');
      }
      return undefined;
    };
    const chain = await climb(last, []);
    if (!chain && failure) throw new Error(failure.replace(/\.$/, ''));
    return chain ?? [];
  }

  private isUnderRoot(certificate: X509Certificate): boolean {
    this.parsedRoots ??= this.roots.flatMap((pem) => {
      try {
        return new X509Certificate(pem);
      } catch {
        return [];
      }
    });
    return this.parsedRoots.some((root) => hasSigned(root, certificate));
  }

  private download(url: string, { id, dial }: Requester): Promise<X509Certificate[]> {
    const key = `${id} ${url}`;
    const known = this.downloads.get(key);
    if (known && performance.now() < known.until) return known.certificates;
    const entry = { certificates: downloadIssuers(url, dial), until: performance.now() + KEPT.answer };
    entry.certificates.catch(() => (entry.until = performance.now() + KEPT.failure));
    this.downloads.set(key, entry);
    return entry.certificates;
  }
}

function issuerUrls(certificate: X509Certificate): string[] {
  const urls = certificate.toLegacyObject().infoAccess?.['CA Issuers - URI'] ?? [];
  // Parsing escapes whatever could break a line of a log or a request.
  return urls
    .filter((url) => /^http:/i.test(url) && url.length < 1024 && URL.canParse(url))
    .map((url) => new URL(url).href);
}

function isIntermediate(certificate: X509Certificate): boolean {
  const { ca, subject, issuer, validTo } = certificate;
  return ca && subject !== issuer && !certificate.checkIssued(certificate) && Date.parse(validTo) > Date.now();
}

function hasSigned(issuer: X509Certificate, child: X509Certificate): boolean {
  return child.checkIssued(issuer) && child.verify(issuer.publicKey);
}
