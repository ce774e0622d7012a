import type { Readable } from 'node:stream';
import type { Provenance, ResponseHead } from '../../policy/caching/response';
import { RESULT_TYPE } from './remote';
import { type Beginning, type Incoming, type Outgoing, okHead, readUntil, rejoined } from './streams';
import type { Fetch } from './wire/commands';
import { withoutMessages } from './wire/messages';
import { PackReader } from './wire/pack-reader';

// Makes the answer to a fetch into a response that the cache stores if, and only if, it holds a whole pack.

/** Acknowledgments and shallow lines come before a pack, and are held until it is known whether one follows. */
const LARGEST_PREFACE = 16 * 1024 * 1024;
/** What a stored answer is. A Content- field, because only those are shown to a client with other credentials. */
const DESCRIPTION = /^git pack(?:, assembled with (\d+) new bytes)?$/;

/** `fetched` is set for an assembled pack: how many bytes the origin had to send for it. */
export function describedPack({ status, fields }: ResponseHead): { fetched?: number } | undefined {
  const match = status === 200 ? DESCRIPTION.exec(fields.get('content-description') ?? '') : null;
  return match ? { fetched: match[1] === undefined ? undefined : Number(match[1]) } : undefined;
}

export async function fromOrigin(fetch: Fetch, { head, body }: Incoming): Promise<Outgoing> {
  const fields = head.fields.without('content-description').with('Cache-Control', 'no-store');
  const unstored = head.withFields(fields.filter((name) => !name.endsWith('-cache-control')));
  if (head.status !== 200 || head.mediaType !== RESULT_TYPE) return { head: unstored, body };
  const reader = new PackReader(fetch.format);
  // Not until the first bytes of the pack: others who wait for the head would give up while the origin counts.
  const beginning = await readPreface(body, reader, () => reader.isAnnounced);
  // A shallow origin cuts the history of a request that did not ask for it, and may have more tomorrow.
  const isCut =
    reader.hasShallows && fetch.shallows.length === 0 && !fetch.limits.some((line) => line.startsWith('deepen'));
  if (!reader.isAnnounced || reader.hasFailed || isCut) return { head: unstored, body: rejoined(beginning) };
  return checked(packHead('git pack', head.receivedAt, head.provenance), beginning, reader);
}

/** The answer of git in a scratch repository. Undefined if git has failed, as it does when objects are missing. */
export async function fromScratch(
  fetch: Fetch,
  output: Readable,
  fetched: number,
  now: number,
): Promise<Outgoing | undefined> {
  const reader = new PackReader(fetch.format);
  const beginning = await readPreface(output, reader, () => reader.packSize > 0).catch(() => undefined);
  if (!beginning || reader.hasFailed) return void output.destroy();
  if (reader.packSize > 0)
    return checked(packHead(`git pack, assembled with ${fetched} new bytes`, now), beginning, reader);
  return {
    head: okHead({ 'Content-Type': RESULT_TYPE, 'Cache-Control': 'no-store' }, now),
    body: rejoined(beginning),
  };
}

function readPreface(body: Readable, reader: PackReader, isOver: () => boolean): Promise<Beginning> {
  let size = 0;
  return readUntil(body, (chunk) => {
    reader.read(chunk);
    return isOver() || reader.hasFailed || (size += chunk.length) > LARGEST_PREFACE;
  });
}

/** It has no Content-Length, with which the cache would take it for complete before it has been checked. */
function packHead(description: string, now: number, provenance?: Provenance): ResponseHead {
  const fields = { 'Content-Type': RESULT_TYPE, 'Content-Description': description };
  return okHead({ ...fields, 'Cache-Control': 'public, max-age=31536000' }, now, provenance);
}

function checked(head: ResponseHead, { chunks, rest }: Beginning, reader: PackReader): Outgoing {
  // It ends with the pack's last packet, because a client may hang up then, which would abandon the download.
  async function* body(): AsyncGenerator<Buffer> {
    yield* chunks;
    if (rest && !reader.isWhole) {
      for await (const chunk of rest.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
        reader.read(chunk);
        yield chunk;
        if (reader.isWhole) break;
      }
    }
    rest?.resume();
  }
  // A message may be meant for the first client alone, and the next may have asked for quiet.
  return { head, body: withoutMessages(body()), doubt: () => (reader.isWhole ? undefined : 'The pack is not whole.') };
}
