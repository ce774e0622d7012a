import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { chromium } from 'playwright-core';
import { makeServerIdentity, type ServerIdentity } from '../harness/certificates';
import { benchmark, type CommonFlags, count, run } from '../harness/command';
import { startLink } from '../harness/link';
import { LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import { printTable, saveResults, verdict } from '../harness/results';
import { type Scope, withScope } from '../harness/scope';
import { formatSpread, median, spreadOf } from '../harness/statistics';
import { MiB } from '../harness/units';
import { startNgcache } from '../proxies/ngcache';
import { IS_WHOLE, RESOURCES, type Site, startSite } from './site';

const DELAY = 100;
const TARGET = 1.2;
const FILE_MIB = 256;
const QUIET = ['--disable-quic', '--disable-background-networking', '--disable-component-update', '--disable-sync'];

interface Flags extends CommonFlags {
  rounds: number;
}

interface Way {
  site: Site;
  url: string;
  proxy?: string;
}

/** A new origin behind a new link, and for `isIntercepted` a new proxy with an empty cache and no certificate made yet. */
async function startWay(scope: Scope, identity: ServerIdentity, isIntercepted: boolean, flags: Flags): Promise<Way> {
  const site = await startSite(scope, identity);
  const link = await startLink(scope, site.port, { delay: DELAY });
  const authority = `${LOOPBACK}:${link.port}`;
  const url = `https://${authority}/`;
  if (!isIntercepted) return { site, url };
  const directory = scope.directory('ngcache');
  writeFileSync(join(directory, 'origin-ca.pem'), identity.ca);
  // Whatever else Chromium calls is refused before it is resolved.
  const access = { allow: [authority] };
  const config = { access, https: { intercept: [LOOPBACK], caDir: 'ca' }, upstream: { ca: 'origin-ca.pem' } };
  const { port } = await startNgcache(scope, { config, directory, nodeOptions: flags.nodeOptions });
  return { site, url, proxy: `${LOOPBACK}:${port}` };
}

/** Milliseconds until the load event, in a new browser. */
async function loadPage(scope: Scope, { site, url, proxy }: Way): Promise<number> {
  const routing = proxy
    ? [`--proxy-server=${proxy}`, '--proxy-bypass-list=<-loopback>']
    : ['--no-proxy-server', `--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE ${LOOPBACK}`];
  // Playwright's ignoreHTTPSErrors would cost a second handshake.
  const args = [...QUIET, ...routing, '--ignore-certificate-errors'];
  const browser = await chromium.launch({ executablePath: requireProgram('chromium', 'chromium'), args });
  scope.defer(() => browser.close());
  const page = await browser.newPage();
  // The browser's own start is not part of the load.
  await sleep(1000);
  await page.goto(url);
  if (!(await page.evaluate(IS_WHOLE)) || site.requests !== RESOURCES + 1) {
    throw new Error(`The page did not load whole, or cost ${site.requests} requests and not ${RESOURCES + 1}.`);
  }
  return page.evaluate<number>("performance.getEntriesByType('navigation')[0].loadEventStart");
}

/** MiB/s, handshakes included. */
async function download(_: Scope, { url, proxy }: Way): Promise<number> {
  const report = ['--output', '/dev/null', '--write-out', '%{size_download} %{time_total}'];
  const args = ['-q', '-fsSk', '--max-time', '120', '--noproxy', '', '--proxy', proxy ?? '', ...report, url + FILE_MIB];
  const { stdout } = await promisify(execFile)(requireProgram('curl', 'curl'), args);
  const [size, seconds] = stdout.split(' ').map(Number);
  if (size !== FILE_MIB * MiB) throw new Error(`The download had ${size} bytes.`);
  return FILE_MIB / seconds!;
}

const command = benchmark(
  'bench:http2',
  'http2',
  `A page and a large file from an HTTP/2 origin that is ${DELAY} ms away, direct and through a cold ngcache.`,
);
run<Flags>(command.option('--rounds <count>', 'runs per case', count, 5), async (flags) => {
  const identity = await withScope(async (scope) => makeServerIdentity(scope));
  const compare = async (measure: typeof loadPage): Promise<{ direct: number[]; intercepted: number[] }> => {
    const once = (isIntercepted: boolean): Promise<number> =>
      withScope(async (scope) => measure(scope, await startWay(scope, identity, isIntercepted, flags)));
    const figures = { direct: [] as number[], intercepted: [] as number[] };
    for (let round = 0; round < flags.rounds; round++) {
      figures.direct.push(await once(false));
      figures.intercepted.push(await once(true));
    }
    return figures;
  };
  const page = await compare(loadPage);
  const file = await compare(download);
  const ratioOf = ({ direct, intercepted }: typeof page): number => median(intercepted) / median(direct);
  const row = (name: string, figures: typeof page): string[] => [
    name,
    formatSpread(spreadOf(figures.direct)),
    formatSpread(spreadOf(figures.intercepted)),
    ratioOf(figures).toFixed(2),
  ];
  printTable(`An HTTP/2 origin ${DELAY} ms away`, [
    ['', 'Direct', 'Intercepted, cold', 'Ratio', 'Target'],
    [...row(`Chromium, ${RESOURCES} resources, ms`, page), `at most ${TARGET}: ${verdict(ratioOf(page) <= TARGET)}`],
    [...row(`curl, ${FILE_MIB} MiB, MiB/s`, file), ''],
  ]);
  saveResults(flags, { page, file });
  return [];
});
