import { createHash } from 'node:crypto';
import type { OriginRequest, Upstream } from '../../../cache/contract';
import { Problem } from '../../../http/problem';
import { targetAt } from '../../../http/target';
import { ResponseHead } from '../../../policy/caching/response';
import { unconditionalFields } from '../../../policy/caching/validation';
import type { MirrorHost } from '../../../proxy/mirrors/contract';
import { sendWhole, type Whole } from '../../whole';
import { registryError } from './answers';
import { collect } from './collect';
import type { Detour } from './detour';

/** The ways in which a server says that it takes no HEAD. */
const NO_HEAD = [400, 405, 501];
const ERROR_CODES: Record<number, string> = {
  401: 'UNAUTHORIZED',
  403: 'DENIED',
  404: 'MANIFEST_UNKNOWN',
  429: 'TOOMANYREQUESTS',
};

/**
 * Answers a GET of a tag with a HEAD of it, which Docker Hub does not count as a pull, and the manifest of that digest
 * from the cache. The cache stores the result as it would the origin's own answer.
 */
export async function fetchTag(
  host: MirrorHost,
  registry: Upstream,
  request: OriginRequest,
  sink: Detour,
): Promise<void> {
  const { target, client, fetcher } = request;
  const fields = unconditionalFields(request.fields);
  const { head } = await collect((own) => registry.send({ ...request, method: 'HEAD', fields }, own));
  if (!sink.isOpen) return;
  if (head.status >= 400 && !NO_HEAD.includes(head.status)) return sendWhole(sink, 'GET', errorFor(head, request));
  const digest = head.fields.get('docker-content-digest') ?? '';
  if (head.status !== 200 || !/^sha256:[\da-f]{64}$/.test(digest)) return registry.send(request, sink);

  const described = head.fields.without('content-encoding').with('ETag', `"${digest}"`);
  if (request.fields.get('if-none-match') === `"${digest}"`) {
    const unchanged = new ResponseHead(304, 'Not Modified', described, head.receivedAt, head.provenance);
    return sendWhole(sink, 'HEAD', { head: unchanged, body: Buffer.alloc(0) });
  }
  const byDigest = targetAt(target.origin, target.path.replace(/[^/]+$/, digest));
  const manifest = await collect((own) => host.send(client, { method: 'GET', target: byDigest, fields, fetcher }, own));
  if (!sink.isOpen) return;
  // The tag may have moved on, and its last manifest been deleted.
  if (manifest.head.status === 404) return registry.send(request, sink);
  if (manifest.head.status !== 200) return sendWhole(sink, 'GET', manifest);
  const { body } = manifest;
  if (`sha256:${createHash('sha256').update(body).digest('hex')}` !== digest)
    throw new Problem('http_protocol_error', `The body of ${byDigest.url} does not have the digest in its URL.`);
  const ofBody = manifest.head.fields.filter((name) => name === 'content-type');
  const whole = described.overlaidWith(ofBody).with('Content-Length', String(body.length));
  sendWhole(sink, 'GET', { head: head.withFields(whole), body });
}

/** An answer to HEAD has no body, which is where clients look for the reason. */
function errorFor(head: ResponseHead, { target }: OriginRequest): Whole {
  const { status } = head;
  const { body } = registryError(status, ERROR_CODES[status] ?? 'UNAVAILABLE', `${target.url} answered ${status}.`);
  const fields = head.fields.without('content-encoding', 'etag').with('Content-Type', 'application/json');
  return { head: head.withFields(fields.with('Content-Length', String(body.length))), body };
}
