// The two forms of the suite. Each has its tests, its origin's handlers, and a way to run through a forward proxy.
import { existsSync, readFileSync } from 'node:fs';
import http from 'node:http';
import { register } from 'node:module';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

async function handlersIn(base) {
  const load = async (name) => [name, (await import(`${base}/server/handle-${name}.mjs`)).default];
  return Object.fromEntries(await Promise.all(['config', 'state', 'test'].map(load)));
}

class ForwardAgent extends http.Agent {
  constructor(port) {
    super();
    this.port = port;
  }

  addRequest(request, options) {
    request.path = `http://${request.getHeader('host')}${request.path}`;
    super.addRequest(request, { ...options, host: '127.0.0.1', port: this.port });
  }
}

/** The last release on npm, which is older than RFC 9111. */
export async function releasedSuite() {
  const { default: suites } = await import('http-cache-tests/tests/index.mjs');
  const { getResults, runTests } = await import('http-cache-tests/client/runner.mjs');
  const { default: fetch } = await import('node-fetch');
  const deviations = JSON.parse(readFileSync(new URL('deviations.json', import.meta.url), 'utf8'));
  return {
    suites,
    deviations,
    handlers: await handlersIn('http-cache-tests'),
    async run(originUrl, proxyUrl, watched) {
      const agent = new ForwardAgent(new URL(proxyUrl).port);
      await runTests(
        suites,
        watched((url, init) => fetch(url, { ...init, agent })),
        false,
        originUrl,
      );
      return getResults();
    },
  };
}

/** A checkout of http-tests/cache-tests. Nothing needs to be installed in it. */
export async function checkedOutSuite(path) {
  const root = resolve(process.env.INIT_CWD ?? '.', path);
  if (!existsSync(join(root, 'test-engine/client/runner.mjs')))
    throw new Error(`${root} is no checkout of http-tests/cache-tests: it has no test-engine/client/runner.mjs.`);
  const base = pathToFileURL(root).href;
  const ownUndici = `export const resolve = (name, context, next) =>
    next(name === 'undici' ? ${JSON.stringify(import.meta.resolve('undici'))} : name, context);`;
  register(`data:text/javascript,${encodeURIComponent(ownUndici)}`);
  const { Agent, fetch } = await import('undici');
  const { default: suites } = await import(`${base}/tests/index.mjs`);
  const { getResults, runTests } = await import(`${base}/test-engine/client/runner.mjs`);
  return {
    suites,
    deviations: {},
    handlers: await handlersIn(`${base}/test-engine`),
    async run(originUrl, proxyUrl, watched) {
      const agent = new Agent();
      const { host } = new URL(originUrl);
      const forward = (dispatch) => (request, handler) =>
        dispatch(
          { ...request, origin: proxyUrl, path: originUrl + request.path, headers: { ...request.headers, host } },
          handler,
        );
      // The tests of interim responses bring a dispatcher of their own.
      globalThis.fetch = watched((url, init) =>
        fetch(url, { ...init, dispatcher: (init?.dispatcher ?? agent).compose(forward) }),
      );
      await runTests(suites, false, originUrl);
      return getResults();
    },
  };
}
