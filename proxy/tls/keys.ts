import { generateKeyPairSync, type KeyObject } from 'node:crypto';

/** The Web Crypto names of each curve and of the hash that goes with it. */
export const CURVES: Record<string, [string, string]> = {
  prime256v1: ['P-256', 'SHA-256'],
  secp384r1: ['P-384', 'SHA-384'],
  secp521r1: ['P-521', 'SHA-512'],
};

export function newKey(): KeyObject {
  return generateKeyPairSync('ec', { namedCurve: 'prime256v1' }).privateKey;
}

export function canSign(key: KeyObject): boolean {
  return key.asymmetricKeyType === 'rsa' || (key.asymmetricKeyDetails?.namedCurve ?? '') in CURVES;
}
