import type { Clock } from '../../cache/contract';
import type { Flow } from '../../copier/contract';
import { Fields } from '../../http/fields';
import { Ruling } from '../../policy/rules/ruling';
import { typedTarget } from '../../http/target';
import { Dialer } from './dialer/dialer';
import type { Network } from './dialer/network';
import { followingRedirects } from './redirects';
import { basicAuthorization, type UpstreamConfig } from './dialer/route';
import { Transport } from './transport';

const LARGEST = 4 * 1024 * 1024;

/** Fetches a small file for the proxy's own use, by the configured route but outside the cache and its access lists. */
export async function fetchFile(text: string, config: UpstreamConfig, network: Network, clock: Clock): Promise<Buffer> {
  const url = new URL(text);
  const authorization = basicAuthorization(url);
  const dialer = new Dialer(network, () => config);
  const upstream = followingRedirects(new Transport(dialer, () => config, clock), () => undefined);
  const request = {
    method: 'GET',
    target: typedTarget(url.origin + url.pathname + url.search),
    fields: authorization ? Fields.of({ Authorization: authorization }) : Fields.none,
    client: { address: '127.0.0.1', user: undefined, reach: { id: 'own', refusal: () => undefined } },
    version: '1.1',
    upload: undefined,
    priority: 0,
    ruling: new Ruling([{ match: {}, followRedirects: true }]),
  };
  const chunks: Buffer[] = [];
  let flow: Flow | undefined;
  let timer: NodeJS.Timeout | undefined;
  try {
    return await new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Error('it took too long')), 2 * config.settings.timeouts.connect);
      upstream.send(request, {
        start: (own) => (flow = own),
        head: ({ status }) => status === 200 || reject(new Error(`the server answered ${status}`)),
        chunk: (bytes, offset) =>
          offset + bytes.length > LARGEST ? reject(new Error('it is larger than 4 MiB')) : chunks.push(bytes),
        done: () => resolve(Buffer.concat(chunks)),
        problem: reject,
      });
    });
  } finally {
    clearTimeout(timer);
    flow?.abort();
    dialer.close();
  }
}
