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

/** OpenSSL finds a certificate in a directory by the hash that it is named after. */
export const HASHED_NAME = /^[\da-f]{8}\.\d+$/;

const USUAL_LAYOUT = /^[^\n]{27}\n(?:.{64}\n)*.{1,64}\n-[^\n]+$/;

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

async function filesIn(directory: string): Promise<string[]> {
  const names = await readdir(directory).catch(() => []);
  return names.filter((name) => HASHED_NAME.test(name)).map((name) => join(directory, name));
}

/** All in one layout, so that equal certificates are equal strings. */
export function certificatesIn(pem: string): string[] {
  const found = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  return found.map((one) => (USUAL_LAYOUT.test(one) ? one : pemOf(derOf(one))));
}

export function pemOf(der: Buffer): string {
  const base64 = der.toString('base64');
  let lines = '';
  for (let at = 0; at < base64.length; at += 64) lines += `${base64.slice(at, at + 64)}\n`;
  return `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----`;
}

export function derOf(pem: string): Buffer {
  return Buffer.from(pem.split('-----')[2]!, 'base64');
}
