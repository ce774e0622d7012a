import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { makeServerIdentity } from '../harness/certificates';
import { runNginx } from '../harness/nginx';
import { freePort, LOOPBACK } from '../harness/ports';
import type { Scope } from '../harness/scope';
import type { RunningProxy, Setup } from './contract';

/**
 * nginx is no forward proxy: it sends every request to one origin, and ends TLS with a certificate of its own where the
 * others intercept. Its memory tier is the kernel's page cache.
 */
export async function startNginx(scope: Scope, { diskSize, originPort, core, originCa }: Setup): Promise<RunningProxy> {
  const directory = scope.directory('nginx');
  const port = await freePort();
  const tls = originCa ? makeServerIdentity(scope) : undefined;
  if (tls) writeFileSync(join(directory, 'tls.pem'), tls.cert + tls.key);
  const http = `
    proxy_cache_path cache levels=1 keys_zone=bench:128m max_size=${diskSize} inactive=1d use_temp_path=off;
    upstream origin { server ${LOOPBACK}:${originPort}; keepalive 128; keepalive_requests 1000000000; }
    server {
      listen ${LOOPBACK}:${port} backlog=4096 ${tls ? 'ssl http2' : ''};
      ${tls ? 'ssl_certificate tls.pem; ssl_certificate_key tls.pem; ssl_protocols TLSv1.3;' : ''}
      location / {
        proxy_pass ${tls ? 'https' : 'http'}://origin;
        proxy_http_version 1.1;
        proxy_set_header Connection "";
        proxy_cache bench;
      }
    }`;
  return { port, child: await runNginx(scope, { directory, port, core, http }), ca: tls?.ca, isReverse: true };
}
