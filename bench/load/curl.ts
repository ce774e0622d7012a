import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { LOOPBACK } from '../harness/ports';
import { requireProgram } from '../harness/programs';
import { withScope } from '../harness/scope';
import { bytesOf, sizeOf } from '../origins/objects';
import { authorityOf, type Route } from './route';

/** Compares every byte of one download over TLS, in the route's own version of HTTP. */
export function checkWithCurl(route: Route, path: string): Promise<void> {
  return withScope(async (scope) => {
    const roots = join(scope.directory('curl'), 'ca.pem');
    writeFileSync(roots, route.ca ?? '');
    const proxy = `${LOOPBACK}:${route.proxyPort}`;
    const args = [
      ...['-q', '-sS', '--max-time', '120', '--write-out', '%{stderr}%{http_code} %{http_version} %{size_download}'],
      ...[`--http${route.httpVersion}`, '--cacert', roots, '--noproxy', ''],
      ...(route.tunnel ? ['--proxy', proxy] : ['--proxy', '', '--connect-to', `::${proxy}`]),
      `https://${authorityOf(route)}${path}`,
    ];
    const curl = spawn(requireProgram('curl', 'curl'), args, { stdio: ['ignore', 'pipe', 'pipe'] });
    scope.defer(() => curl.kill());
    let offset = 0;
    let isSame = true;
    curl.stdout.on('data', (chunk: Buffer) => {
      isSame &&= chunk.equals(bytesOf(path, 1, offset, offset + chunk.length));
      offset += chunk.length;
    });
    const [report] = await Promise.all([text(curl.stderr), once(curl, 'close')]);
    if (report !== `200 ${route.httpVersion} ${sizeOf(path)}`) throw new Error(`${path}: curl reported ${report}`);
    if (!isSame) throw new Error(`${path}: wrong bytes`);
  });
}
