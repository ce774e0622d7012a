import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { systemNetwork } from '../../proxy/upstream/dialer/network';
import { afterTest } from './cleanup';

const QUIET = [
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-first-run',
];

/** Names under .test are loopback. Nothing else resolves, so a browser's own calls home end at the proxy. */
export const testNetwork = {
  resolve: async (host) => (host.endsWith('.test') ? ['127.0.0.1'] : []),
  connect(address, port) {
    if (address !== '127.0.0.1') throw new Error(`a test tried to dial ${address}`);
    return systemNetwork.connect(address, port);
  },
};

/** A page in a headless Chromium with a fresh profile. */
export async function openBrowser({ proxy, args = [], ...options } = {}) {
  const candidates = process.env.PATH.split(delimiter).map((directory) => join(directory, 'chromium'));
  const executablePath = process.env.CHROMIUM ?? candidates.find((path) => existsSync(path));
  if (!executablePath) throw new Error('Chromium is missing: run test/system/prepare.sh, or set CHROMIUM');
  const routing = proxy ? [`--proxy-server=${proxy}`] : ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'];
  const browser = await chromium.launch({ executablePath, args: [...QUIET, ...routing, ...args] });
  afterTest(() => browser.close());
  return browser.newPage(options);
}
