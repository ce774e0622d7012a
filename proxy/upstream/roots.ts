import { readdir, readFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import tls from 'node:tls';

/** Debian, Fedora, openSUSE, and Alpine with macOS and the BSDs. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

/** From Node 22.15 on. */
const { getCACertificates } = tls as { getCACertificates?: (type: 'system') => string[] };

/** The roots of Node and of the system, with those that the variables of either add. */
export async function systemRoots(environment: NodeJS.ProcessEnv = process.env): Promise<string[]> {
  const { NODE_EXTRA_CA_CERTS = '', SSL_CERT_FILE = '', SSL_CERT_DIR = '' } = environment;
  const directories = await Promise.all(SSL_CERT_DIR.split(delimiter).map(filesIn));
  const files = new Set([...SYSTEM_BUNDLES, NODE_EXTRA_CA_CERTS, SSL_CERT_FILE, ...directories.flat()]);
  const bundles = await Promise.all([...files].map((file) => readFile(file, 'utf8').catch(() => '')));
  // These two keep theirs in no file.
  const kept = ['darwin', 'win32'].includes(process.platform) ? (getCACertificates?.('system') ?? []) : [];
  return [...new Set([...new Set([...tls.rootCertificates, ...kept, ...bundles])].flatMap(certificatesIn))];
}

/** OpenSSL finds a certificate in a directory by the hash that it is named after. */
async function filesIn(directory: string): Promise<string[]> {
  const names = await readdir(directory).catch(() => []);
  return names.filter((name) => /^[\da-f]{8}\.\d+$/.test(name)).map((name) => join(directory, name));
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
