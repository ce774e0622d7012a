import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import type { Cache } from '../../cache/cache';
import type { CacheRequest } from '../../cache/contract';
import { readBody } from '../../cache/downloads/bodies';
import { selectOffline } from '../../cache/selection';
import { parseEntityTag } from '../../http/entity-tag';
import { Fields } from '../../http/fields';
import { ResponseHead } from '../../policy/caching/response';
import { ADVERTISEMENT, type Remote } from './remote';
import type { Incoming } from './streams';

/** The origin's answer to info/refs. A dumb server has a plain file there, which it need not send twice. */
export async function askForRefs(
  { store, downloads }: Cache,
  remote: Remote,
  request: CacheRequest,
  signal: AbortSignal,
): Promise<Incoming> {
  const plainly = (): Promise<Incoming> => remote.forward(undefined, signal);
  const stored = selectOffline(request, (await store.load(request.key))?.variants);
  const isFile = stored?.isComplete && stored.head.status === 200 && stored.head.mediaType !== ADVERTISEMENT.type;
  const tag = isFile ? stored.head.fields.get('etag') : undefined;
  if (!stored || !tag || parseEntityTag(tag)?.weak !== false) return plainly();
  const answer = await remote.forward(undefined, signal, Fields.of({ 'If-None-Match': tag }));
  if (answer.head.status !== 304) return answer;
  answer.body.resume();
  const bytes = await buffer(readBody(downloads, request.key, stored)).catch(() => undefined);
  if (!bytes) return plainly();
  const { fields, receivedAt, provenance } = answer.head;
  const ofFile = stored.head.fields.filter((name) => name.startsWith('content-') || name === 'etag');
  return {
    head: new ResponseHead(200, 'OK', fields.overlaidWith(ofFile), receivedAt, provenance),
    body: Readable.from([bytes], { objectMode: false }),
  };
}
