/** Part of the store format. No request has a fragment in its key, so only a protocol can reach such an entry. */
const MARK = '#ngcache/';

/** The key of something that a protocol keeps about `url`. It begins with the URL, so a purge by prefix covers it. */
export function protocolKey(url: string, name: string): string {
  return url + MARK + name;
}

export function isProtocolKey(text: string): boolean {
  return text.includes(MARK);
}

/** The hex SHA-256 that the body must have, where the key ends in `/sha256:HEX`. */
export function digestIn(key: string): string | undefined {
  return /\/sha256:([0-9a-f]{64})$/.exec(key)?.[1];
}
