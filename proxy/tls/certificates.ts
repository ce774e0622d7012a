import { createPublicKey, type KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { isIP } from 'node:net';
import * as x509 from '@peculiar/x509';
import { CURVES } from './keys';

const DAY = 86_400_000;
const AUTHORITY_LIFETIME = 3650 * DAY;
const LEAF_LIFETIME = 90 * DAY;
/** For clients whose clocks are behind. */
const BACKDATING = 2 * DAY;

const provider = webcrypto as Parameters<typeof x509.X509CertificateGenerator.create>[1];

/** A self-signed CA certificate, in PEM form. */
export async function authorityCertificate(key: KeyObject, now: number): Promise<string> {
  const name = `CN=ngcache CA ${randomBytes(4).toString('hex')}, O=ngcache`;
  const { keyCertSign, cRLSign } = x509.KeyUsageFlags;
  const extensions = [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(keyCertSign | cRLSign, true),
  ];
  return sign({ subject: name, issuer: name, key, issuerKey: key, now, until: now + AUTHORITY_LIFETIME, extensions });
}

/** A server certificate with all that strict verifiers ask for (RFC 5280 §4.2.1), in PEM form. */
export async function leafCertificate(
  host: string,
  key: KeyObject,
  issuerPem: string,
  issuerKey: KeyObject,
  now: number,
): Promise<string> {
  const issuer = new x509.X509Certificate(issuerPem);
  const issuerId = issuer.getExtension(x509.SubjectKeyIdentifierExtension) ?? (await keyIdentifier(issuerKey));
  const name = host.replace(/\.$/, '');
  return sign({
    // A common name holds at most 64 characters, and clients read the alternative name anyway.
    subject: new x509.Name([{ CN: [name.slice(-64)] }]),
    issuer: issuer.subjectName,
    key,
    issuerKey,
    now,
    until: Math.min(now + LEAF_LIFETIME, issuer.notAfter.getTime()),
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
      new x509.SubjectAlternativeNameExtension([{ type: isIP(name) ? 'ip' : 'dns', value: name }]),
      new x509.AuthorityKeyIdentifierExtension(issuerId.keyId),
    ],
  });
}

interface Draft {
  readonly subject: string | x509.Name;
  readonly issuer: string | x509.Name;
  readonly key: KeyObject;
  readonly issuerKey: KeyObject;
  readonly now: number;
  readonly until: number;
  readonly extensions: x509.Extension[];
}

async function sign({ subject, issuer, key, issuerKey, now, until, extensions }: Draft): Promise<string> {
  const [namedCurve, hash = 'SHA-256'] = CURVES[issuerKey.asymmetricKeyDetails?.namedCurve ?? ''] ?? [];
  const algorithm = namedCurve ? { name: 'ECDSA', namedCurve, hash } : { name: 'RSASSA-PKCS1-v1_5', hash };
  const pkcs8 = issuerKey.export({ type: 'pkcs8', format: 'der' });
  const certificate = await x509.X509CertificateGenerator.create(
    {
      // The leading digit keeps the number positive and of full length.
      serialNumber: `4${randomBytes(16).toString('hex').slice(1)}`,
      subject,
      issuer,
      notBefore: new Date(now - BACKDATING),
      notAfter: new Date(until),
      publicKey: publicKeyOf(key),
      signingKey: await webcrypto.subtle.importKey('pkcs8', pkcs8, algorithm, false, ['sign']),
      signingAlgorithm: algorithm,
      extensions: [...extensions, await keyIdentifier(key)],
    },
    provider,
  );
  return `${certificate.toString('pem')}\n`;
}

function publicKeyOf(key: KeyObject): x509.PublicKey {
  return new x509.PublicKey(new Uint8Array(createPublicKey(key).export({ type: 'spki', format: 'der' })));
}

function keyIdentifier(key: KeyObject): Promise<x509.SubjectKeyIdentifierExtension> {
  return x509.SubjectKeyIdentifierExtension.create(publicKeyOf(key), false, provider);
}
