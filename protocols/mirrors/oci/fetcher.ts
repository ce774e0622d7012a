import type { Fetcher, Upstream } from '../../../cache/contract';
import { resuming } from '../../../cache/downloads/resume';
import type { MirrorHost } from '../../../proxy/mirrors/contract';
import { detour } from './detour';
import { resourceAt } from './names';
import { OriginTokens } from './origin-tokens';
import { SharedLayers } from './shared-layers';
import { fetchTag } from './tags';

export const REGISTRY: Fetcher = { name: 'oci', data: null };

/** How the cache gets what a mirror's client asks of a registry. Resuming is outermost, so it has a current token. */
export function registryFetcher(host: MirrorHost): Upstream {
  const registry = new OriginTokens(host);
  const layers = new SharedLayers(host.cache, registry);
  const upstream: Upstream = {
    send(request, sink) {
      const { method, target, fields } = request;
      const resource = method === 'GET' && !fields.has('range') ? resourceAt(target.path) : undefined;
      if (resource?.type === 'tag') detour(sink, (own) => fetchTag(host, registry, request, own));
      else if (resource?.type === 'blob' && resource.digest.startsWith('sha256:') && !fields.has('if-none-match'))
        detour(sink, (own) => layers.fetch(request, resource.digest, own));
      else registry.send(request, sink);
    },
  };
  return resuming(upstream, host.cache.settings);
}
