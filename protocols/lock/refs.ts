import { Readable } from 'node:stream';
import type { CacheRequest, Reply } from '../../cache/contract';
import { Fields } from '../../http/fields';
import { messageOf } from '../../http/problem';
import { parseTarget } from '../../http/target';
import { ResponseHead } from '../../policy/caching/response';
import { LARGEST_LISTING } from '../git/listings';
import { ADVERTISEMENT, UPLOAD_PACK } from '../git/remote';
import { decoded, type Incoming, readUpTo } from '../git/streams';
import { type ListRefs, parseCommand } from '../git/wire/commands';
import { decodeLines, encodeLines, NotUnderstood } from '../git/wire/packets';
import { encodeAdvertisement, parseAdvertisement, type Ref } from '../git/wire/refs';
import { sendWhole } from '../whole';
import { withFields } from './answers';
import { lockedUrl } from './urls';

// For git, a lock holds refs. Objects are named by their content, and git checks them itself.

export function isGitPost({ method, target, upload }: CacheRequest): boolean {
  return method === 'POST' && upload !== undefined && target.path.endsWith(UPLOAD_PACK.path);
}

/** The repository, if the request is for one of its two addresses. */
export function repositoryOf({ method, key }: CacheRequest): string | undefined {
  const { path } = method === 'POST' ? UPLOAD_PACK : ADVERTISEMENT;
  if (method === 'HEAD' || !key.endsWith(path)) return undefined;
  return lockedUrl(parseTarget(key.slice(0, -path.length)).url);
}

export function isAdvertisement({ status, mediaType }: ResponseHead): boolean {
  return status === 200 && mediaType === ADVERTISEMENT.type;
}

/** Reads a post. It has a `listing` if it asks for refs, and a `refusal` if refs may decide its answer in another way. */
export async function readPost(
  asked: CacheRequest,
  reply: Reply,
  now: number,
): Promise<{ request: CacheRequest; listing?: ListRefs; refusal?: string }> {
  const { received, fields } = asked.head;
  if (fields.has('expect')) reply.interim?.(new ResponseHead(100, 'Continue', Fields.none, now));
  const sent = await wholeOf(asked.upload!.stream);
  const upload = { stream: Readable.from([sent], { objectMode: false }) };
  const request = { ...withFields(asked, received.without('expect', 'accept-encoding'), now), upload };
  try {
    const content = decoded(sent, fields, LARGEST_LISTING);
    const lines = decodeLines(content);
    if (lines.some((line) => String(line).startsWith('want-ref '))) throw new NotUnderstood('It wants a ref by name.');
    if (!lines.includes('command=ls-refs')) return { request };
    return { request, listing: parseCommand(content, 2) as ListRefs };
  } catch (error) {
    return { request, refusal: `its refs cannot be read: ${messageOf(error)}` };
  }
}

export async function wholeOf(stream: Readable): Promise<Buffer> {
  const { chunks, rest } = await readUpTo(stream, LARGEST_LISTING);
  rest?.destroy();
  if (rest) throw new NotUnderstood('A message of git is too long for a lock.');
  return Buffer.concat(chunks);
}

export function sendListing(reply: Reply, { head }: Incoming, body: Buffer): void {
  const fields = head.fields.without('etag').with('Content-Length', String(body.length));
  sendWhole(reply, 'GET', { head: head.withFields(fields), body });
}

/** The origin's advertisement with other refs. Its capabilities stay, as it is the one that answers the fetch. */
export function advertising(body: Buffer, refs: readonly Ref[]): Buffer {
  const { format, capabilities, refs: listed } = parseAdvertisement(body);
  if (!listed) return body;
  const target = refs.find(({ name, id }) => name === 'HEAD' && id)?.target;
  const own = [...(target ? [`symref=HEAD:${target}`] : []), ...capabilities.filter((one) => !/^symref=/.test(one))];
  const lines = decodeLines(encodeAdvertisement(0, format, refs)).map((line) =>
    typeof line === 'string' ? line.replace(/\0.*/s, () => `\0${own.join(' ')}`) : line,
  );
  const shallows = decodeLines(body).filter((line) => String(line).startsWith('shallow '));
  return encodeLines(lines.toSpliced(-1, 0, ...shallows));
}

/** In the order in which git lists them. */
export function inOrder(refs: ReadonlyMap<string, Ref>): Ref[] {
  return [...refs.keys()].sort().map((name) => refs.get(name)!);
}
