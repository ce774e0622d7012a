import type { Cache } from '../../../cache/cache';
import type { CacheRequest, OriginRequest, Reply, Upstream } from '../../../cache/contract';
import type { Variant } from '../../../cache/variant';
import { BoundedMap } from '../../../collections/bounded-map';
import { NO_FLOW, type Sink } from '../../../copier/contract';
import { Problem } from '../../../http/problem';
import { parseTarget } from '../../../http/target';
import { RequestHead } from '../../../policy/caching/request';
import type { ResponseHead } from '../../../policy/caching/response';
import { unconditionalFields } from '../../../policy/caching/validation';
import { isEvidence } from '../../../policy/sharing/evidence';
import { collect } from './collect';
import type { Detour } from './detour';

const STORED_ONLY = { name: 'oci: stored only', data: null };

/** A request for a layer in this process, which the store may not know of yet. */
interface Recent {
  readonly key: string;
  readonly answered: Promise<unknown>;
}

/** Takes a layer from another repository of the same registry, once that has said that the client may have it here. */
export class SharedLayers {
  private readonly recent = new BoundedMap<string, Recent>(4096);

  constructor(
    private readonly cache: Cache,
    private readonly registry: Upstream,
  ) {
    const refusal = new Problem('http_request_denied', 'The layer is no longer stored.');
    cache.fetchers.set(STORED_ONLY.name, {
      send(_, sink) {
        sink.start(NO_FLOW);
        queueMicrotask(() => sink.problem(refusal));
      },
    });
  }

  async fetch(request: OriginRequest, digest: string, sink: Detour): Promise<void> {
    const id = `${request.target.origin.url} ${digest}`;
    const earlier = this.recent.get(id);
    let isFound = false;
    const answer = async (): Promise<void> => {
      if (await this.copy(request, digest, earlier, sink)) return void (isFound = true);
      await sink.offer(
        (own) => this.registry.send(request, own),
        ({ status }) => ((isFound = status === 200), true),
      );
    };
    const answering = answer();
    // The cache begins the download in the turn in which it gets the head.
    const answered = answering.catch(() => {}).then(() => new Promise(setImmediate));
    const own = { key: request.target.url, answered };
    this.recent.set(id, own);
    await answering.finally(() => !isFound && earlier && this.recent.get(id) === own && this.recent.set(id, earlier));
  }

  /** False if the layer has to be downloaded after all. */
  private async copy(
    request: OriginRequest,
    digest: string,
    earlier: Recent | undefined,
    sink: Detour,
  ): Promise<boolean> {
    const twin = await this.find(request, digest, earlier);
    if (!twin || !sink.isOpen) return false;
    const fields = unconditionalFields(request.fields);
    const answer = await collect((own) => this.registry.send({ ...request, method: 'HEAD', fields }, own)).catch(
      () => undefined,
    );
    const reading: CacheRequest = {
      ...request,
      target: parseTarget(twin.key),
      key: twin.key,
      head: new RequestHead(fields, this.cache.clock()),
      reload: 'any',
      urlCredentials: undefined,
      sha256: digest.slice('sha256:'.length),
      fetcher: STORED_ONLY,
    };
    if (!answer || !isEvidence(reading, twin.variant, answer.head)) return false;
    // The head is the one that this client got for this repository. Only the bytes are the other's.
    const { head } = answer;
    return sink
      .offer(
        (own) => this.cache.handle({ ...reading, isAuthorised: true }, underHead(own, head, sink)),
        ({ status }) => status === 200,
      )
      .then(
        (refused) => !refused,
        () => false,
      );
  }

  /** Never from another registry, which could claim to have any layer. */
  private async find(
    { target }: OriginRequest,
    digest: string,
    earlier: Recent | undefined,
  ): Promise<{ key: string; variant: Variant } | undefined> {
    const { store, downloads, settings } = this.cache;
    if (earlier && earlier.key !== target.url) {
      const { key } = earlier;
      await atMost(settings().crowdTimeout, earlier.answered);
      const variant = downloads.arriving(key)?.find(isLayer) ?? (await store.load(key))?.variants.find(isLayer);
      if (variant) return { key, variant };
    }
    const text = `/blobs/${digest}`;
    const query = { prefix: `${target.origin.url}/v2/`, text, sort: 'url', limit: 8 } as const;
    const { listed } = await store.list(query).catch(() => ({ listed: [] }));
    const twins = listed
      .filter(({ entry: { key } }) => key !== target.url && key.endsWith(text))
      .flatMap(({ entry: { key, variants } }) => variants.filter(isLayer).map((variant) => ({ key, variant })));
    return twins.find(({ variant }) => variant.isComplete) ?? twins[0];
  }
}

function isLayer({ record }: Variant): boolean {
  return record.status === 200 && !record.offlineOnly;
}

function underHead(sink: Sink, head: ResponseHead, owner: Detour): Reply {
  return {
    ...sink,
    get isOpen() {
      return owner.isOpen;
    },
    decide() {},
    whole: () => false,
    head: (stored) => sink.head(stored.status === 200 ? head : stored),
  };
}

function atMost(milliseconds: number, work: Promise<unknown>): Promise<unknown> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds).unref();
    void work.then(resolve).finally(() => clearTimeout(timer));
  });
}
