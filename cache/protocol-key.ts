/** Part of the store format. No request has a fragment in its key, so only a protocol can reach such an entry. */
const MARK = '#ngcache/';

/** The key of something that a protocol keeps about `url`. It begins with the URL, so a purge by prefix covers it. */
export function protocolKey(url: string, name: string): string {
  return url + MARK + name;
}

/** The key of a version that a lock file names. Without a name, how all such keys of the URL begin. */
export function lockedKey(url: string, name: string = ''): string {
  return protocolKey(url, `lock/${name}`);
}

/** What `lockedKey` was given, if it made this key. */
export function lockedIn(key: string): { url: string; name: string } | undefined {
  const [url, name] = key.split(lockedKey(''));
  return url && name ? { url, name } : undefined;
}

export function isProtocolKey(text: string): boolean {
  return text.includes(MARK);
}

/** The hex SHA-256 that the body must have, where the key ends in `/sha256:HEX`. */
export function digestIn(key: string): string | undefined {
  return /\/sha256:([0-9a-f]{64})$/.exec(key)?.[1];
}
