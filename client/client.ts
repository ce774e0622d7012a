import { pathToFileURL } from 'node:url';
import { type Logger, pino } from 'pino';
import { isSecret } from '../policy/sharing/credentials';
import { typedTarget } from '../http/target';
import { PROTOCOLS } from '../protocols';
import { Engine } from '../proxy/engine';
import { FilterRegistry } from '../proxy/filters/registry';
import { headersOf } from '../proxy/filters/web';
import type { Settings } from '../config/schema';
import { validateSettings } from '../config/settings';
import { ConfigError, firstUnknownKey } from '../config/validate';
import { sending } from './attempt';
import { StatusError } from './errors';
import { type FetchContext, fetchWith } from './fetch';
import { fileScheme } from './file-scheme';
import { authenticating, retrying } from './resending';
import type { Client, ClientOptions, Credentials, FetchInit } from './types';

const OWN_KEYS = ['baseUrl', 'maxRedirects', 'maxRetries', 'credentials', 'schemes', 'filters'] as const;
const SETTING_KEYS = ['cache', 'access', 'upstream', 'presets', 'rules', 'plugins', 'limits', 'timeouts'] as const;

/** A `fetch` with the cache built in. The store opens at the first request, and may be that of a running proxy. */
export function createClient(options: ClientOptions = {}): Client {
  const unknown = firstUnknownKey(options, [...OWN_KEYS, ...SETTING_KEYS]);
  if (unknown) throw new ConfigError(unknown);
  const config = Object.fromEntries(SETTING_KEYS.map((key) => [key, options[key]]));
  return clientFor(
    validateSettings(config, () => process.cwd()),
    options,
    pino({ level: 'silent' }, { write() {} }),
  );
}

export function clientFor(settings: Settings, options: ClientOptions, log: Logger): Client {
  const { baseUrl, maxRedirects = 10, maxRetries = 6, credentials = [], schemes } = options;
  for (const [name, value] of Object.entries({ maxRedirects, maxRetries })) {
    if (!Number.isInteger(value) || value < 0) throw new ConfigError(`${name}: expected a whole number from 0 up`);
  }
  if (!Array.isArray(credentials) || !credentials.every(({ origin }: Credentials) => URL.canParse(origin)))
    throw new ConfigError('credentials: expected a list, each with an origin such as https://example.com');
  const filters = new FilterRegistry();
  options.filters?.forEach(filters.use);
  const closing = new AbortController();
  let opened: Promise<Engine> | undefined;
  const engine = (): Promise<Engine> => (
    closing.signal.throwIfAborted(),
    (opened ??= Engine.open(settings, { log, filters, protocols: PROTOCOLS }))
  );
  const handlers = {
    file: fileScheme,
    data: (request: Request) => fetch(request),
    blob: (request: Request) => fetch(request),
    ...schemes,
  };
  const send = authenticating(
    retrying(sending(engine, handlers), maxRetries, settings.upstream.retryDelay),
    credentials,
  );
  const context: FetchContext = { send, baseUrl, maxRedirects, closed: closing.signal };

  return {
    use: filters.use,
    fetch: (input, init) => fetchWith(context, input, init),
    download: (url, path, init) => download(context, url, path, init),
    async variants(url) {
      const { cache, config } = await engine();
      await cache.settle();
      const entry = await cache.store.load(config.rulebook.route('GET', typedTarget(new URL(url, baseUrl).href)).key);
      return (entry?.variants ?? []).map(({ head, record, isComplete }) => ({
        status: head.status,
        headers: headersOf(head.fields.filter((name) => !isSecret(name))),
        cacheControl: structuredClone(head.control),
        selectedBy: Object.fromEntries(record.selector),
        complete: isComplete,
      }));
    },
    async close() {
      if (closing.signal.aborted) return;
      closing.abort(new TypeError('The client is closed.'));
      await (await opened?.catch(() => undefined))?.close();
    },
  };
}

async function download(
  context: FetchContext,
  url: string | URL,
  path: string,
  init: FetchInit = {},
): ReturnType<Client['download']> {
  const response = await fetchWith(context, url, init);
  let bytes = 0;
  async function* counted(): AsyncGenerator<Uint8Array> {
    for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
      bytes += chunk.length;
      yield chunk;
    }
  }
  try {
    if (!response.ok) throw new StatusError(response);
    await fileScheme(new Request(pathToFileURL(path), { method: 'PUT', body: counted(), duplex: 'half' }));
    return { bytes, decision: response.decision };
  } finally {
    if (!response.body?.locked) await response.body?.cancel().catch(() => {});
  }
}
