import { spawn } from 'node:child_process';
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { hostAndPort } from '../../http/target';
import { listen } from '../../proxy/listener/listen';
import { ConfigError } from '../../config/validate';
import { basicAuthorization } from '../../proxy/upstream/dialer/route';
import { generateLoad } from '../load-generator';
import { type JsonOption, report, table, warn } from '../output';

const LOADS = [
  { name: '1 KiB hits', size: 1024, isCacheable: true },
  { name: '100 KiB hits', size: 100 * 1024, isCacheable: true },
  { name: '1 KiB uncacheable', size: 1024, isCacheable: false },
];

interface BenchOptions extends JsonOption {
  readonly proxy?: string;
  readonly originHost: string;
  readonly seconds: string;
  readonly connections: string;
}

interface Measured {
  readonly name: string;
  readonly requests: number;
  readonly perSecond: number;
  readonly p50: number;
  readonly p99: number;
  readonly fromOrigin: number;
}

/** `ngcache bench` */
export async function bench(options: BenchOptions): Promise<void> {
  const [seconds, connections] = [Number(options.seconds), Number(options.connections)];
  if (!(seconds > 0 && seconds <= 120)) throw new ConfigError('--seconds: expected a number above 0, up to 120');
  if (!(Number.isInteger(connections) && connections >= 1 && connections <= 1000))
    throw new ConfigError('--connections: expected a number from 1 to 1000');
  if (options.proxy !== undefined && !(options.proxy.startsWith('http://') && URL.canParse(options.proxy))) {
    throw new ConfigError('--proxy: expected a URL such as http://127.0.0.1:3128');
  }
  const own = options.proxy === undefined ? await privateProxy() : undefined;
  const loads: Measured[] = [];
  try {
    for (const load of LOADS)
      loads.push(await measure(new URL(options.proxy ?? own!.url), options.originHost, load, seconds, connections));
  } finally {
    await own?.stop();
  }
  const rows = loads.map(({ name, perSecond, p50, p99, fromOrigin }) => [
    name,
    Math.round(perSecond),
    p50.toFixed(2),
    p99.toFixed(2),
    fromOrigin,
  ]);
  report(options, { loads }, () =>
    table([['LOAD', 'REQUESTS/S', 'P50 MS', 'P99 MS', 'TO ORIGIN'], ...rows], [1, 2, 3, 4]),
  );
  for (const [index, { name, fromOrigin }] of loads.entries()) {
    if (!LOADS[index]!.isCacheable || fromOrigin === 0) continue;
    warn(`${fromOrigin} of the ${name} were not hits`);
    process.exitCode = 1;
  }
}

async function measure(
  proxy: URL,
  host: string,
  { name, size, isCacheable }: (typeof LOADS)[number],
  seconds: number,
  connections: number,
): Promise<Measured> {
  const expected = randomBytes(size);
  const fields = { 'Content-Length': size, 'Cache-Control': isCacheable ? 'public, max-age=600' : 'no-store' };
  let fromOrigin = 0;
  const origin = createServer((_, response) => (fromOrigin++, response.writeHead(200, fields).end(expected)));
  const authority = hostAndPort(host, (await listen(origin, { host, port: 0 }, 'origin.host')).port);
  const login = basicAuthorization(proxy);
  const request = `GET http://${authority}/${randomUUID()} HTTP/1.1\r\nHost: ${authority}\r\n${login ? `Proxy-Authorization: ${login}\r\n` : ''}\r\n`;
  try {
    await generateLoad({ proxy, request, expected, connections: 1, seconds: seconds / 3 });
    fromOrigin = 0;
    const began = performance.now();
    const latencies = Float64Array.from(await generateLoad({ proxy, request, expected, connections, seconds }));
    const perSecond = (1000 * latencies.length) / (performance.now() - began);
    const [p50, p99] = [0.5, 0.99].map((share) => latencies.sort()[Math.floor(share * latencies.length)]!);
    return { name, requests: latencies.length, perSecond, p50: p50!, p99: p99!, fromOrigin };
  } finally {
    origin.close().closeAllConnections();
  }
}

/** In a process of its own, so that it does not share a core with the load. */
async function privateProxy(): Promise<{ url: string; stop(): Promise<void> }> {
  const cwd = await mkdtemp(join(tmpdir(), 'ngcache-bench-'));
  const config = { listen: 0, admin: { listen: null }, cache: { dir: 'cache' }, log: { access: false } };
  await writeFile(join(cwd, 'proxy.config.json'), JSON.stringify(config));
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('NGCACHE_')));
  const child = spawn(process.execPath, [join(__dirname, '../main.js')], {
    cwd,
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  const [line] = (await Promise.race([once(createInterface(child.stdout), 'line'), exited])) as unknown[];
  if (typeof line !== 'string') throw new Error('The private proxy did not start.');
  const stop = async (): Promise<void> => {
    child.kill();
    await exited;
    await rm(cwd, { recursive: true, force: true });
  };
  return { url: (JSON.parse(line) as { proxy: string }).proxy, stop };
}
