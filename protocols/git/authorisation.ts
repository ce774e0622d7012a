import type { ResponseHead } from '../../policy/caching/response';
import { fingerprint } from '../../policy/sharing/credentials';
import { LARGEST_LISTING } from './listings';
import { rootsOf } from './pack-request';
import { afterPost, ofFormat, type RefRecord, type RefRecords } from './ref-records';
import { ADVERTISEMENT, type Remote, RESULT_TYPE } from './remote';
import { type Incoming, readUntil, readUpTo } from './streams';
import { encodeFetch, encodeListRefs, type Fetch, idLength } from './wire/commands';
import { PackReader } from './wire/pack-reader';
import { decodeLines, NotUnderstood } from './wire/packets';
import { parseAdvertisement, parseListing, type Ref, tipsOf } from './wire/refs';

// Who may have a repository's objects. docs/git.md states the rule.

const MOST_ALLOWED = 256;
/** More objects than this, as in the checkout of a partial clone, are recorded as one fingerprint. */
const MOST_NAMED = 16;
/** A header and a SHA-256. */
const LARGEST_EMPTY_PACK = 12 + 32;
const LARGEST_PROBE_ANSWER = 16 * 1024 * 1024;

/** The origin has not said that the client may have the objects. */
export class NotAuthorised extends Error {
  constructor(readonly head: ResponseHead) {
    super(head.status === 200 ? 'It does not allow one of the objects.' : `It answered ${head.status}.`);
  }
}

/**
 * Has the origin show, to this client's credentials, that it would answer the fetch. Resolves to the refs that it
 * listed on the way, and records the outcome for offline use.
 */
export async function authorise(
  records: RefRecords,
  remote: Remote,
  fetch: Fetch,
  signal: AbortSignal,
): Promise<readonly Ref[]> {
  const roots = rootsOf(fetch);
  // The blobs that a partial clone lacks are never tips.
  const isForBlobs =
    fetch.version === 2 && !fetch.flags.includes('include-tag') && fetch.limits.join() === 'filter blob:none';
  try {
    const refs = isForBlobs ? [] : await listRefs(remote, fetch, signal);
    const tips = tipsOf(refs);
    const others = roots.filter((id) => !tips.has(id));
    if (others.length > 0) await fetchNothing(remote, fetch, others, signal);
    else if (fetch.version === 0) await negotiate(remote, fetch, signal);
    await records.update(remote, (record) => allowing(ofFormat(record, fetch.format), roots));
    return refs;
  } catch (error) {
    if (error instanceof NotAuthorised)
      await records.update(remote, (record) => record && refusing(record, roots, error.head));
    throw error;
  }
}

/**
 * Offline: the roots of the fetch that the records do not name. The client may have them only if they can be
 * reached from `from`.
 */
export function unprovenRoots(records: readonly RefRecord[], fetch: Fetch): { roots: string[]; from: string[] } {
  const known = new Set(records.flatMap(({ refs = [], allowed = [] }) => [...tipsOf(refs), ...allowed]));
  const roots = rootsOf(fetch);
  return {
    roots: known.has(fingerprint(roots.join())) ? [] : roots.filter((id) => !known.has(id)),
    from: [...known].filter((id) => id.length === idLength(fetch.format)),
  };
}

function allowing(record: RefRecord, roots: readonly string[]): RefRecord {
  const tips = tipsOf(record.refs ?? []);
  const others = roots.filter((id) => !tips.has(id));
  const named = others.length > MOST_NAMED ? [fingerprint(roots.join())] : others;
  const { allowed = [] } = record;
  const added = named.filter((name) => !allowed.includes(name));
  return { ...afterPost(record, 200), allowed: [...added, ...allowed].slice(0, MOST_ALLOWED) };
}

function refusing(record: RefRecord, roots: readonly string[], { status, fields }: ResponseHead): RefRecord {
  if (status >= 500 || status === 429) return record;
  const refused = new Set([...roots, fingerprint(roots.join())]);
  const rest = { ...record, allowed: record.allowed?.filter((name) => !refused.has(name)) };
  return status === 200 ? rest : afterPost(rest, status, fields.all('www-authenticate'));
}

async function listRefs(remote: Remote, { version, format }: Fetch, signal: AbortSignal): Promise<readonly Ref[]> {
  if (version === 2) {
    const prefixes = ['HEAD', 'refs/heads/', 'refs/tags/'];
    const content = encodeListRefs({ command: 'ls-refs', format, prefixes, flags: ['peel'] });
    return parseListing(await wholeBody(await remote.post(2, content, signal), RESULT_TYPE));
  }
  const { refs = [], isShallow } = parseAdvertisement(
    await wholeBody(await remote.advertise(signal), ADVERTISEMENT.type),
  );
  if (isShallow) throw new NotUnderstood("The origin's own history is cut short.");
  return refs;
}

/** A fetch by a client that has all it wants: the origin checks it like any other, and its pack is empty. */
async function fetchNothing(
  remote: Remote,
  fetch: Fetch,
  wants: readonly string[],
  signal: AbortSignal,
): Promise<void> {
  const content = encodeFetch({ ...bare(fetch), wants, haves: wants, isDone: true });
  const { head, body } = expecting(await remote.post(fetch.version, content, signal), RESULT_TYPE);
  const reader = new PackReader(fetch.format);
  let size = 0;
  const { rest } = await readUntil(body, (chunk) => {
    reader.read(chunk);
    return reader.packSize > LARGEST_EMPTY_PACK || (size += chunk.length) > LARGEST_PROBE_ANSWER;
  });
  // An origin that sends the objects all the same has allowed them too.
  rest?.destroy();
  if (reader.hasFailed || reader.packSize === 0) throw new NotAuthorised(head);
}

/** Version 0 lists refs at another address, which may be open to more clients. This round brings no pack. */
async function negotiate(remote: Remote, fetch: Fetch, signal: AbortSignal): Promise<void> {
  const content = encodeFetch({ ...bare(fetch), haves: ['1'.repeat(idLength(fetch.format))], isDone: false });
  const answer = await remote.post(0, content, signal);
  if (decodeLines(await wholeBody(answer, RESULT_TYPE))[0] !== 'NAK') throw new NotAuthorised(answer.head);
}

function bare(fetch: Fetch): Fetch {
  const flags = fetch.flags.filter((flag) => flag !== 'include-tag' && flag !== 'deepen-relative');
  return { ...fetch, flags, shallows: [], limits: [] };
}

function expecting(answer: Incoming, type: string): Incoming {
  if (answer.head.status === 200 && answer.head.mediaType === type) return answer;
  answer.body.destroy();
  throw new NotAuthorised(answer.head);
}

async function wholeBody(answer: Incoming, type: string): Promise<Buffer> {
  const { chunks, rest } = await readUpTo(expecting(answer, type).body, LARGEST_LISTING);
  rest?.destroy();
  if (rest) throw new NotUnderstood('The listing of refs is too long.');
  return Buffer.concat(chunks);
}
