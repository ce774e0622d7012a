import { createHash } from 'node:crypto';
import { derOf, pemOf } from '../../../proxy/upstream/dialer/roots';

// The JVM's key stores, as far as they hold trusted certificates.

const JKS_MAGIC = 0xfeedfeed;
const JKS_VERSION = 2;
const TRUSTED_CERTIFICATE = 2;
const JKS_TYPE = text('X.509');
/** The object identifier of an X.509 certificate in a PKCS #12 bag (RFC 7292 §4.2.3). */
const BAG_TYPE = Buffer.from('060a2a864886f70d01091601', 'hex');

/** That of the JVM's own store. It guards nothing, and a reader may leave it out. */
export const PASSWORD = 'changeit';

/** A JKS file, which every JVM reads whatever its default type. */
export function trustStoreOf(roots: readonly string[]): Buffer {
  const entries = roots.flatMap((pem, index) => {
    const der = derOf(pem);
    const date = Buffer.alloc(8);
    return [number(TRUSTED_CERTIFICATE), text(`root-${index}`), date, JKS_TYPE, number(der.length), der];
  });
  const body = Buffer.concat([number(JKS_MAGIC), number(JKS_VERSION), number(roots.length), ...entries]);
  const digest = createHash('sha1').update(Buffer.from(PASSWORD, 'utf16le').swap16()).update('Mighty Aphrodite');
  return Buffer.concat([body, digest.update(body).digest()]);
}

/** The certificates of a JKS or PKCS #12 file, in PEM form. Encrypted ones are not found. */
export function rootsInStore(store: Buffer): string[] {
  // Both name the type before each certificate. Then comes a length, or two DER headers.
  return [...certificatesAfter(store, JKS_TYPE, 4), ...certificatesAfter(store, BAG_TYPE, 8)];
}

function* certificatesAfter(store: Buffer, type: Buffer, gap: number): Generator<string> {
  for (let at = store.indexOf(type); at >= 0; at = store.indexOf(type, at + 1)) {
    const start = at + type.length + gap;
    if (start <= store.length) yield pemOf(store.subarray(start, start + store.readUInt16BE(start - 2)));
  }
}

function number(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function text(ascii: string): Buffer {
  return Buffer.concat([number(ascii.length).subarray(2), Buffer.from(ascii)]);
}
