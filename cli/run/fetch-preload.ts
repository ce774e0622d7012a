// Loaded into the command's Node processes. It does for `fetch` what NODE_USE_ENV_PROXY does in later versions.
import type { Dispatcher } from 'undici';

/** Where Node's `fetch` and every copy of undici look for their dispatcher. A program may still set its own. */
const GLOBAL_DISPATCHER = Symbol.for('undici.globalDispatcher.1');

const isBuiltIn = process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
const isNode = !process.versions.bun && !process.versions.deno;

if (isNode && !isBuiltIn && process.env.NODE_USE_ENV_PROXY === '1' && 'fetch' in globalThis) {
  const { http_proxy: httpProxy, https_proxy: httpsProxy } = process.env;
  let agent: Dispatcher | undefined;
  // Most processes never fetch, and should not wait for undici to load.
  const loaded = (): Dispatcher => {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    const { EnvHttpProxyAgent } = require('undici') as typeof import('undici');
    return (agent ??= new EnvHttpProxyAgent({ httpProxy, httpsProxy, proxyTunnel: false }));
  };
  const lazy = new Proxy(
    {},
    {
      get(_, key): unknown {
        const value: unknown = Reflect.get(loaded(), key);
        return typeof value === 'function' && key !== 'constructor' ? value.bind(agent) : value;
      },
      getPrototypeOf: () => Reflect.getPrototypeOf(loaded()),
    },
  );
  if (!(GLOBAL_DISPATCHER in globalThis))
    Object.defineProperty(globalThis, GLOBAL_DISPATCHER, { value: lazy, writable: true });
}
