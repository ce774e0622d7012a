import { readFile } from 'node:fs/promises';
import { rootCertificates } from 'node:tls';

/** Debian, Fedora, openSUSE, and Alpine with macOS and the BSDs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** The roots of Node and of the system, with those that the variables of either add. */
export async function systemRoots(): Promise<string[]> {
  const { NODE_EXTRA_CA_CERTS = '', SSL_CERT_FILE = '' } = process.env;
  const files = new Set([...SYSTEM_BUNDLES, NODE_EXTRA_CA_CERTS, SSL_CERT_FILE]);
  const bundles = await Promise.all([...files].map((file) => readFile(file, 'utf8').catch(() => '')));
  return [...new Set([...rootCertificates, ...bundles].flatMap(certificatesIn))];
}

/** All in one layout, so that equal certificates are equal strings. */
export function certificatesIn(pem: string): string[] {
  const found = pem.matchAll(/-----BEGIN CERTIFICATE-----([^-]+)-----END CERTIFICATE-----/g);
  return [...found].map(([, base64]) => pemOf(Buffer.from(base64!, 'base64')));
}

export function pemOf(der: Buffer): string {
  const lines = der.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----`;
}
