import { createHash } from 'node:crypto';
import { pemOf } from '../../../proxy/upstream/dialer/roots';

// The JVM's key stores, as far as they hold trusted certificates.

const JKS_MAGIC = 0xfeedfeed;
const JKS_VERSION = 2;
const TRUSTED_CERTIFICATE = 2;
const DATE_LENGTH = 8;
const DIGEST_LENGTH = 20;
/** With its length in front. */
const JKS_TYPE = Buffer.from('\x00\x05X.509');
/** The object identifier of an X.509 certificate in a PKCS #12 bag (RFC 7292 §4.2.3). */
const BAG_TYPE = Buffer.from('060a2a864886f70d01091601', 'hex');

/** That of the JVM's own store. It guards nothing, and a reader may leave it out. */
export const PASSWORD = 'changeit';

/** Several tools ask for the same one. */
const stores = new WeakMap<readonly string[], Buffer>();

/** A JKS file, which every JVM reads whatever its default type. */
export function trustStoreOf(roots: readonly string[]): Buffer {
  if (!stores.has(roots)) stores.set(roots, encode(roots));
  return stores.get(roots)!;
}

function encode(roots: readonly string[]): Buffer {
  // An entry is shorter than its certificate's PEM form. The dates stay zero.
  const buffer = Buffer.alloc(roots.reduce((sum, pem) => sum + pem.length, 12 + DIGEST_LENGTH));
  let at = 0;
  for (const value of [JKS_MAGIC, JKS_VERSION, roots.length]) at = buffer.writeUInt32BE(value, at);
  for (const [index, pem] of roots.entries()) {
    const alias = `root-${index}`;
    at = buffer.writeUInt16BE(alias.length, buffer.writeUInt32BE(TRUSTED_CERTIFICATE, at));
    at += buffer.write(alias, at) + DATE_LENGTH;
    at += JKS_TYPE.copy(buffer, at);
    const length = buffer.write(pem.split('-----')[2]!, at + 4, 'base64');
    at = buffer.writeUInt32BE(length, at) + length;
  }
  const digest = createHash('sha1').update(Buffer.from(PASSWORD, 'utf16le').swap16()).update('Mighty Aphrodite');
  return buffer.subarray(0, at + digest.update(buffer.subarray(0, at)).digest().copy(buffer, at));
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
