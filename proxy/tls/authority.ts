import { type KeyObject, randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { chmod, link, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { makeDirectory } from '../../config/make-directory';
import { createSecureContext, type SecureContext } from 'node:tls';
import { BoundedMap } from '../../collections/bounded-map';
import { codeOf, messageOf } from '../../http/problem';
import type { Settings } from '../../config/schema';
import { ConfigError, userDirectory } from '../../config/validate';
import { certificatesIn } from '../upstream/dialer/roots';
import { isExpired, readKeyPair, requireMatch } from './key-pair';
import { canSign, newKey } from './keys';

const MOST_LEAVES = 1000;
/** Well within a leaf's lifetime, in milliseconds. */
const REISSUE_AFTER = 7 * 86_400_000;

/** The certificate authority that signs for intercepted hosts. */
export class Authority {
  /** One key serves every leaf. It never leaves this process. */
  private readonly leafKey = newKey();
  private readonly leaves = new BoundedMap<string, { context: Promise<SecureContext>; issuedAt: number }>(MOST_LEAVES);

  private constructor(
    readonly certificatePath: string,
    /** In PEM form, with any further certificates of its chain. */
    readonly certificate: string,
    private readonly key: KeyObject,
  ) {}

  /** Reads the operator's own CA, or the installation's, which is made on first use. */
  static async load({ caDir, caCert, caKey }: Settings['https']): Promise<Authority> {
    const [certificatePath, keyPath] =
      caCert && caKey ? [caCert, caKey] : await generated(caDir ?? userDirectory('data'));
    const pair = await readKeyPair(certificatePath, keyPath);
    const { certificate, chain, key } = pair;
    if (!certificate.ca) throw new ConfigError(`${certificatePath}: is not a CA certificate`);
    if (isExpired(certificate)) throw new ConfigError(`${certificatePath}: expired on ${certificate.validTo}`);
    requireMatch(pair, certificatePath, keyPath);
    if (!canSign(key)) throw new ConfigError(`${keyPath}: must be an RSA or ECDSA key`);
    return new Authority(certificatePath, chain, key);
  }

  /** A key and a certificate chain for a host name or address, in PEM form. */
  async issue(host: string, now: number): Promise<{ key: string; cert: string }> {
    // Slow to load, and many a run needs no certificate.
    const { leafCertificate } = await import('./certificates.js');
    const leaf = await leafCertificate(host, this.leafKey, certificatesIn(this.certificate)[0]!, this.key, now);
    return { key: this.leafKey.export({ type: 'pkcs8', format: 'pem' }) as string, cert: leaf + this.certificate };
  }

  contextFor(host: string): Promise<SecureContext> {
    // Clients check certificates against their own clocks, so this is the real one.
    const now = Date.now();
    let leaf = this.leaves.get(host);
    if (!leaf || Math.abs(now - leaf.issuedAt) > REISSUE_AFTER) {
      leaf = { context: this.issue(host, now).then(createSecureContext), issuedAt: now };
      this.leaves.set(host, leaf);
    }
    return leaf.context;
  }
}

/** The key file holds the certificate too, so that processes which start together agree on one pair. */
async function generated(directory: string): Promise<[certificate: string, key: string]> {
  const [certificatePath, keyPath] = [join(directory, 'ca.pem'), join(directory, 'ca-key.pem')];
  const draft = join(directory, `${randomUUID()}.draft`);
  try {
    if (!existsSync(keyPath)) {
      const { authorityCertificate } = await import('./certificates.js');
      const key = newKey();
      makeDirectory(directory);
      const pair = `${key.export({ type: 'pkcs8', format: 'pem' })}${await authorityCertificate(key, Date.now())}`;
      await writeFile(draft, pair, { mode: 0o600, flush: true });
      await link(draft, keyPath).catch((error) =>
        codeOf(error) === 'EEXIST' ? undefined : Promise.reject(error as Error),
      );
      await rm(draft);
    }
    await chmod(keyPath, 0o600).catch(() => {});
    const certificate = `${certificatesIn(await readFile(keyPath, 'utf8')).join('\n')}\n`;
    if (certificate !== (await readFile(certificatePath, 'utf8').catch(() => ''))) {
      await writeFile(draft, certificate, { mode: 0o644 });
      await rename(draft, certificatePath);
    }
  } catch (error) {
    throw new ConfigError(`The CA cannot be kept in ${directory}: ${messageOf(error)}. Choose another https.caDir.`);
  }
  return [certificatePath, keyPath];
}
