import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import { type Scope, withScope } from '../harness/scope';
import { quantile, sum } from '../harness/statistics';
import { bytesOf, sizeOf } from '../origins/objects';
import type { Load, Tally } from './contract';
import { authorityOf, type Route } from './route';

// Large downloads over TLS. Neither wrk nor h2load can send CONNECT, and Node decrypts no faster than the proxies encrypt.

/** The only one that is offered, so that every proxy has the same work. It is curl's own first choice. */
const CIPHER = 'TLS_AES_256_GCM_SHA384';
/** Downloads on one connection: enough to make little of curl's start, and few enough to end a run on time. */
const BATCH = 3;
const REPORT = '%{stderr}%{exitcode} %{http_code} %{http_version} %{size_download} %{time_total}\n';

interface Download {
  isRight: boolean;
  bytes: number;
  ms: number;
}

/** A run ends when the downloads that were begun in time have ended, so none is counted in part. */
export function runCurl({ route, paths, connections, seconds, onStart }: Load): Promise<Tally> {
  return withScope(async (scope) => {
    const options = optionsFor(scope, route);
    const downloads: Download[] = [];
    let sent = 0;
    onStart?.();
    const began = performance.now();
    const keepDownloading = async (): Promise<void> => {
      while (performance.now() - began < seconds * 1000) {
        const batch = Array.from({ length: BATCH }, () => paths[sent++ % paths.length]!);
        downloads.push(...(await download(scope, route, options, batch)));
      }
    };
    await Promise.all(Array.from({ length: connections }, keepDownloading));
    const latencies = downloads.filter(({ isRight }) => isRight).map(({ ms }) => ms);
    return {
      requests: latencies.length,
      seconds: (performance.now() - began) / 1000,
      bytes: sum(downloads.map(({ bytes }) => bytes)),
      errors: downloads.length - latencies.length,
      p50Ms: quantile(latencies, 0.5),
      p99Ms: quantile(latencies, 0.99),
    };
  });
}

/** Compares every byte of one download, in the route's own version of HTTP. */
export function checkWithCurl(route: Route, path: string): Promise<void> {
  return withScope(async (scope) => {
    let offset = 0;
    let isSame = true;
    const [result] = await download(scope, route, optionsFor(scope, route), [path], (chunk) => {
      isSame &&= chunk.equals(bytesOf(path, 1, offset, offset + chunk.length));
      offset += chunk.length;
    });
    if (!result!.isRight) throw new Error(`${path} did not come whole over HTTP/${route.httpVersion}`);
    if (!isSame) throw new Error(`${path}: wrong bytes`);
  });
}

function optionsFor(scope: Scope, route: Route): string[] {
  const roots = join(scope.directory('curl'), 'ca.pem');
  writeFileSync(roots, route.ca ?? '');
  const proxy = `${LOOPBACK}:${route.proxyPort}`;
  return [
    ...['-q', '--silent', '--max-time', '120', '--write-out', REPORT, `--http${route.httpVersion}`],
    ...['--cacert', roots, '--tlsv1.3', '--tls13-ciphers', CIPHER, '--noproxy', ''],
    ...(route.tunnel ? ['--proxy', proxy] : ['--proxy', '', '--connect-to', `::${proxy}`]),
  ];
}

async function download(
  scope: Scope,
  route: Route,
  options: readonly string[],
  paths: readonly string[],
  receive?: (chunk: Buffer) => void,
): Promise<Download[]> {
  const urls = paths.map((path) => `https://${authorityOf(route)}${path}`);
  const curl = spawn(requireProgram('curl', 'curl'), [...options, ...urls], {
    stdio: ['ignore', receive ? 'pipe' : 'ignore', 'pipe'],
  });
  scope.defer(() => curl.kill());
  if (receive) curl.stdout!.on('data', receive);
  const [report] = await Promise.all([text(curl.stderr!), once(curl, 'close')]);
  const lines = report.split('\n');
  return paths.map((path, index) => {
    const line = lines[index] ?? '';
    const [bytes = 0, seconds = 0] = line.split(' ').slice(3).map(Number);
    return { isRight: line.startsWith(`0 200 ${route.httpVersion} ${sizeOf(path)} `), bytes, ms: 1000 * seconds };
  });
}
