/** Part of the store format. No request has a fragment in its key, so only a protocol can reach such an entry. */
const MARK = '#ngcache/';

/** The key of something that a protocol keeps about `url`. It begins with the URL, so a purge by prefix covers it. */
export function protocolKey(url: string, name: string): string {
  return url + MARK + name;
}

export function isProtocolKey(text: string): boolean {
  return text.includes(MARK);
}
