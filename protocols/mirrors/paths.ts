import { parseTarget, type Target } from '../../http/target';
import type { Mirror } from '../../proxy/mirrors/contract';

// A mirror's origin is at /NAME/, and the host of each of its `links` at /NAME/~HOST/.

/** The name in a path, and the rest of it, with the query. */
export function splitPath(path: string): { name: string; rest: string } {
  const [, name = '', rest = ''] = /^\/([^/?]*)\/?(.*)$/s.exec(path) ?? [];
  return { name, rest };
}

/** The URL that the rest of a path stands for. What is below none of the `links` is a path of the origin. */
export function targetOf({ origin, links }: Mirror, rest: string): Target {
  for (const link of rest.startsWith('~') ? links : []) {
    const folder = folderOf(link);
    if (isBelow(rest, folder)) return parseTarget(link + rest.slice(folder.length));
  }
  return parseTarget(`${origin}/${rest}`);
}

/** The path at which the mirror serves a URL, if it does. */
export function pathOf({ name, origin, links }: Mirror, { href }: URL): string | undefined {
  // A registry behind a load balancer often says http in its links, although it is only to be had by https.
  for (const url of [href, href.replace(/^http:/, 'https:')]) {
    if (isBelow(url, origin)) return `/${name}${url.slice(origin.length)}`;
    const link = links.find((candidate) => isBelow(url, candidate));
    if (link) return `/${name}/${folderOf(link)}${url.slice(link.length)}`;
  }
  return undefined;
}

/** Without a colon or brackets, which some clients would escape. */
function folderOf(link: string): string {
  return link.replace(/^\w+:\/\/([^/]+)/, (_, authority: string) => `~${authority.replace(/[^\w.-]/g, '_')}`);
}

function isBelow(text: string, prefix: string): boolean {
  return text.startsWith(prefix) && '/?#'.includes(text.charAt(prefix.length));
}
