import { pipeline, Readable } from 'node:stream';
import { createGunzip, gzipSync } from 'node:zlib';
import type { Cache } from '../../cache/cache';
import type { CacheRequest, OriginRequest } from '../../cache/contract';
import { protocolKey } from '../../cache/protocol-key';
import { Fields } from '../../http/fields';
import { parseTarget } from '../../http/target';
import { RequestHead } from '../../policy/caching/request';
import type { Provenance } from '../../policy/caching/response';
import { Ruling } from '../../policy/rules/ruling';
import { type Incoming, receive } from './streams';
import type { Version } from './wire/commands';

export const ADVERTISEMENT = {
  path: '/info/refs?service=git-upload-pack',
  type: 'application/x-git-upload-pack-advertisement',
};
export const UPLOAD_PACK = { path: '/git-upload-pack', type: 'application/x-git-upload-pack-request' };
export const RESULT_TYPE = 'application/x-git-upload-pack-result';

/** Fields that are about one message. The others may say who is asking, and go with every request made for the client. */
const OF_MESSAGE = /^(?:content-|if-)|^(?:accept|accept-encoding|cache-control|pragma|expect|range|git-protocol)$/;
/** git compresses a larger request, so origins expect no less. */
const LARGEST_PLAIN_REQUEST = 1024;

/** A repository as one client sees it. */
export class Remote {
  readonly url: string;
  /** Where its last answer came from. */
  provenance: Provenance | undefined;
  private readonly fields: Fields;
  private readonly ruling: Ruling;

  /** `asked` is the client's request for either of the repository's two addresses. */
  constructor(
    private readonly cache: Cache,
    private readonly asked: OriginRequest,
  ) {
    const { url } = asked.target;
    this.url = url.slice(0, -(url.endsWith(UPLOAD_PACK.path) ? UPLOAD_PACK : ADVERTISEMENT).path.length);
    this.fields = asked.fields.filter((name) => !OF_MESSAGE.test(name));
    // A rule's lifetime is not for these entries, but its tags are.
    const rules = asked.ruling.rules.filter(({ tags, local }) => tags ?? local);
    this.ruling = new Ruling(rules.map(({ name, match, tags, local }) => ({ name, match, tags, local })));
  }

  /** Sends the client's own request, whose content has been read. */
  forward(content: Buffer | undefined, signal: AbortSignal, more: Fields = Fields.none): Promise<Incoming> {
    return this.send(this.asked.target.url, this.asked.fields.without('expect').overlaidWith(more), content, signal);
  }

  advertise(signal: AbortSignal): Promise<Incoming> {
    return this.send(this.url + ADVERTISEMENT.path, this.fields.plus('Pragma', 'no-cache'), undefined, signal);
  }

  post(version: Version, content: Buffer, signal: AbortSignal): Promise<Incoming> {
    const isLarge = content.length > LARGEST_PLAIN_REQUEST;
    const own = Fields.of({
      'Content-Type': UPLOAD_PACK.type,
      Accept: RESULT_TYPE,
      ...(isLarge && { 'Content-Encoding': 'gzip' }),
      ...(version === 2 && { 'Git-Protocol': 'version=2' }),
    });
    const url = this.url + UPLOAD_PACK.path;
    return this.send(url, this.fields.overlaidWith(own), isLarge ? gzipSync(content) : content, signal);
  }

  /** A request for one of the repository's entries. What it stores is marked with `credentials`. */
  entry(name: string, cacheControl?: string, credentials: Fields = this.fields): CacheRequest {
    const { client, version, priority } = this.asked;
    const fields = cacheControl ? credentials.plus('Cache-Control', cacheControl) : credentials;
    return {
      method: 'GET',
      target: parseTarget(this.url + UPLOAD_PACK.path),
      key: protocolKey(this.url, `git/${name}`),
      head: new RequestHead(fields, this.cache.clock()),
      ruling: this.ruling,
      reload: 'any',
      urlCredentials: undefined,
      sha256: undefined,
      isAuthorised: true,
      upload: undefined,
      client,
      version,
      priority,
    };
  }

  private async send(url: string, given: Fields, content: Buffer | undefined, signal: AbortSignal): Promise<Incoming> {
    const { client, version, priority } = this.asked;
    const fields = given.with('Accept-Encoding', 'gzip');
    const request: OriginRequest = {
      method: content ? 'POST' : 'GET',
      target: parseTarget(url),
      fields: content ? fields.with('Content-Length', String(content.length)) : fields,
      upload: content && { stream: Readable.from([content], { objectMode: false }) },
      ruling: this.ruling,
      client,
      version,
      priority,
    };
    const { head, body } = await receive((reply) => this.cache.upstream.send(request, reply), signal);
    this.provenance = head.provenance;
    if (head.fields.get('content-encoding')?.toLowerCase() !== 'gzip') return { head, body };
    return {
      head: head.withFields(head.fields.without('content-encoding', 'content-length', 'etag')),
      body: pipeline(body, createGunzip(), () => {}),
    };
  }
}
