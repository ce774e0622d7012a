import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { readTextFile } from '../../config/text-file';
import { ConfigError } from '../../config/validate';
import { certificatesIn } from '../upstream/dialer/roots';

export interface KeyPair {
  /** In PEM form, with any further certificates of its chain. */
  readonly chain: string;
  /** The first of the chain. */
  readonly certificate: X509Certificate;
  readonly key: KeyObject;
}

/** Reads a certificate and a key, which may be in one file. Whether they belong together is for `requireMatch`. */
export async function readKeyPair(certificatePath: string, keyPath: string): Promise<KeyPair> {
  const chain = certificatesIn(await readTextFile(certificatePath));
  const keyText = await readTextFile(keyPath);
  return {
    chain: `${chain.join('\n')}\n`,
    certificate: parsed(() => new X509Certificate(chain[0]!), certificatePath, 'a certificate'),
    key: parsed(
      () => createPrivateKey({ key: keyText, passphrase: '' }),
      keyPath,
      'a private key without a passphrase',
    ),
  };
}

export function requireMatch({ certificate, key }: KeyPair, certificatePath: string, keyPath: string): void {
  if (!certificate.checkPrivateKey(key)) throw new ConfigError(`${keyPath}: is not the key of ${certificatePath}`);
}

export function isExpired({ validTo }: X509Certificate): boolean {
  return new Date(validTo).getTime() < Date.now();
}

function parsed<Value>(parse: () => Value, path: string, what: string): Value {
  try {
    return parse();
  } catch {
    throw new ConfigError(`${path}: expected ${what} in PEM form`);
  }
}
