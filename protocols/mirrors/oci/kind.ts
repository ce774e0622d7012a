import type { CacheRequest, Reply } from '../../../cache/contract';
import type { Fields } from '../../../http/fields';
import { parseTarget, withoutQuery } from '../../../http/target';
import { isAnonymous } from '../../../policy/sharing/audience';
import type {
  Mirror,
  Mirrored,
  MirrorHost,
  MirrorKind,
  MirrorRequest,
  OwnAnswer,
} from '../../../proxy/mirrors/contract';
import { authorizationOf } from '../../../proxy/mirrors/credentials';
import { sendWhole, wholeOf } from '../../whole';
import { registryError } from './answers';
import { answerPing, challenge, isChallenged, issueToken, loginOf, TOKEN_PATH } from './client-login';
import { ClientReply } from './client-reply';
import { REGISTRY, registryFetcher } from './fetcher';
import { locate, type Resource, resourceAt } from './names';
import { isDenial, Puller, type Setback } from './pull';

/** All that an origin gets of a client's request. Any other field would make a public image this client's own. */
const PASSED_ON = /^(?:user-agent|via|range|if-(?:none-match|range))$/;
/** The same for every client: registries choose by it without saying Vary, and a tag has one last known manifest. */
const MANIFEST_TYPES = [
  'application/vnd.oci.image.index.v1+json',
  'application/vnd.oci.image.manifest.v1+json',
  'application/vnd.docker.distribution.manifest.list.v2+json',
  'application/vnd.docker.distribution.manifest.v2+json',
  '*/*',
].join(', ');

/** Container registries, for pulling. */
export class OciKind implements MirrorKind {
  readonly name = 'oci';
  private readonly puller: Puller;

  constructor(private readonly host: MirrorHost) {
    host.cache.fetchers.set(REGISTRY.name, registryFetcher(host));
    this.puller = new Puller(host.cache);
  }

  claim(asked: MirrorRequest, mirrors: readonly Mirror[]): Mirrored | OwnAnswer | undefined {
    const path = withoutQuery(asked.path);
    if (path !== '/v2' && !path.startsWith('/v2/')) return undefined;
    if (path === TOKEN_PATH) return issueToken(asked);
    if (asked.method !== 'GET' && asked.method !== 'HEAD') {
      const message = 'This is a mirror, and only for pulling. Push to the registry itself.';
      return registryError(405, 'UNSUPPORTED', message, { Allow: 'GET, HEAD' });
    }
    if (path === '/v2/' || path === '/v2') return answerPing(asked);
    const resource = resourceAt(path);
    if (!resource) return registryError(404, 'NAME_INVALID', 'This names no manifest, blob, tag list or referrers.');
    const located = locate(asked.path, resource, mirrors);
    if (!located) return registryError(404, 'NAME_UNKNOWN', 'No mirror is set up for this registry or repository.');
    const { mirror, target } = located;
    const logins = [loginOf(asked, mirror, mirrors) ?? [], mirror.login ? authorizationOf(mirror.login) : []].flat();
    const serve = (request: CacheRequest, reply: Reply): void => {
      // A filter or a rule may have sent it elsewhere.
      const isOwnOrigin = request.target.origin.url === parseTarget(mirror.origin).origin.url;
      this.serve(mirror, asked, resource, request, isOwnOrigin ? logins : [], reply).catch((error: Error) =>
        reply.problem(error),
      );
    };
    return { mirror, target, fields: fieldsFor(resource, asked.fields), serve };
  }

  private async serve(
    mirror: Mirror,
    asked: MirrorRequest,
    resource: Resource,
    ruled: CacheRequest,
    logins: readonly string[],
    reply: Reply,
  ): Promise<void> {
    // Docker and containerd only ever send a HEAD for a tag, which has to be stored all the same.
    const request = {
      ...ruled,
      method: resource.type === 'tag' ? 'GET' : ruled.method,
      upload: undefined,
      fetcher: REGISTRY,
    };
    const own = new ClientReply(reply, mirror, asked, request, resource);
    const setback = await this.puller.pull(request, logins, resource, own);
    if (!setback) return;
    const refusal = await this.refusalFor(setback, asked, request);
    if (setback.decision) reply.decide(setback.decision);
    if (refusal) sendWhole(reply, asked.method, wholeOf(refusal, this.host.cache.clock()));
    else if ('problem' in setback) reply.problem(setback.problem);
    else sendWhole(own, asked.method, setback);
  }

  /** The mirror's own answer, where the client should log in or has the wrong login. */
  private async refusalFor(
    setback: Setback,
    asked: MirrorRequest,
    request: CacheRequest,
  ): Promise<OwnAnswer | undefined> {
    const { url } = request.target;
    if (isDenial(setback)) return challenge(asked, `The registry wants a login that may pull ${url}.`);
    if (isChallenged(asked)) return undefined;
    // It may have a login that it has not been asked for. With `ns` it is containerd, which then asks again.
    const stored = (await this.host.cache.store.load(request.key))?.variants ?? [];
    const mayHelp =
      stored.some(({ audience }) => !isAnonymous(audience)) || ('head' in setback && /[?&]ns=/.test(asked.path));
    return mayHelp ? challenge(asked, `${url} cannot be had without a login.`) : undefined;
  }
}

function fieldsFor(resource: Resource, received: Fields): Fields {
  let fields = received.filter((name) => PASSED_ON.test(name));
  // A part of a layer cannot be checked, and so is not stored.
  if (resource.type !== 'blob' || fields.get('range') === 'bytes=0-') fields = fields.without('range', 'if-range');
  // Nor can the cache check another digest than SHA-256.
  if ('digest' in resource && !resource.digest.startsWith('sha256:')) fields = fields.plus('Cache-Control', 'no-store');
  return resource.type === 'tag' || resource.type === 'manifest' ? fields.plus('Accept', MANIFEST_TYPES) : fields;
}
