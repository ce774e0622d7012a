import { KeyObject, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY = 86_400_000;

/** A CA's certificate, or with `host` a server's. It is self-signed without `by`. `issuerUrl` goes into its AIA. */
export async function certify(name, { by, host, issuerUrl, keys: given, days = 1, pathLength, issuer } = {}) {
  const keys = given ?? (await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']));
  const extensions = [new x509.BasicConstraintsExtension(!host, pathLength, true)];
  if (host) extensions.push(new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: host }]));
  if (issuerUrl) extensions.push(new x509.AuthorityInfoAccessExtension({ caIssuers: [issuerUrl] }));
  const certificate = await x509.X509CertificateGenerator.create(
    {
      subject: `CN=${name}`,
      issuer: `CN=${issuer ?? by?.name ?? name}`,
      notBefore: new Date(Date.now() - 2 * DAY),
      notAfter: new Date(Date.now() + days * DAY),
      publicKey: keys.publicKey,
      signingKey: (by?.keys ?? keys).privateKey,
      signingAlgorithm: ALGORITHM,
      extensions,
    },
    webcrypto,
  );
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' });
  return { name, keys, key, cert: `${certificate.toString('pem')}\n`, der: Buffer.from(certificate.rawData) };
}

export function pkcs7(certificates, format) {
  const bundle = new x509.X509Certificates(certificates.map(({ cert }) => new x509.X509Certificate(cert)));
  const der = Buffer.from(bundle.export('raw'));
  return format === 'der' ? der : `-----BEGIN PKCS7-----\n${der.toString('base64')}\n-----END PKCS7-----\n`;
}
