// Loaded into the command's Node processes, whatever their version, so it uses no recent syntax. It does for `fetch`
// what NODE_USE_ENV_PROXY does from Node 22.21 on.
import type { Dispatcher } from 'undici';

/** Where Node's `fetch` and every copy of undici look for their dispatcher. A program may still set its own. */
const GLOBAL_DISPATCHER = Symbol.for('undici.globalDispatcher.1');

const isBuiltIn = process.allowedNodeEnvironmentFlags.has('--use-env-proxy');
const isNode = !process.versions.bun && !process.versions.deno;
const [major, minor] = process.versions.node.split('.').map(Number) as [number, number];
const runsUndici = major > 20 || (major === 20 && minor >= 19);

if (isNode && isBuiltIn) {
  // Node 22 would begin every process with a warning about that variable.
  for (const listener of process.listeners('warning')) {
    process.off('warning', listener);
    process.on('warning', (warning: NodeJS.ErrnoException) => warning.code === 'UNDICI-EHPA' || listener(warning));
  }
} else if (isNode && runsUndici && process.env.NODE_USE_ENV_PROXY === '1') {
  const { http_proxy: httpProxy, https_proxy: httpsProxy } = process.env;
  let agent: Dispatcher | undefined;
  // Most processes never fetch, and should not wait for undici to load.
  const loaded = (): Dispatcher => {
    if (agent) return agent;
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    const { EnvHttpProxyAgent } = require('undici') as typeof import('undici');
    return (agent = new EnvHttpProxyAgent({ httpProxy, httpsProxy, proxyTunnel: false }));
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
