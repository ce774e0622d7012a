import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { hostAndPort } from '../http/target';
import { HttpError } from './http';
import { route, type Route } from './route';
import { packageRoot } from '../config/version';

const DASHBOARD_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join('; ');

function dashboardFile(path: string, file: string, type: string, summary: string): Route {
  return route({
    method: 'GET',
    path,
    summary,
    answer: type,
    async handle({ response }) {
      const bytes = await readFile(join(packageRoot, 'dist/admin/dashboard', file));
      response
        .writeHead(200, { 'Content-Type': `${type}; charset=utf-8`, 'Content-Security-Policy': DASHBOARD_POLICY })
        .end(bytes);
    },
  });
}

/** The routes that are for browsers rather than for programs. */
export const pages: readonly Route[] = [
  dashboardFile('/', 'index.html', 'text/html', 'The dashboard'),
  dashboardFile('/app.js', 'app.js', 'text/javascript', "The dashboard's script"),
  dashboardFile('/app.css', 'app.css', 'text/css', "The dashboard's styles"),
  dashboardFile('/icon.svg', 'icon.svg', 'image/svg+xml', "The dashboard's icon"),
  route({
    method: 'GET',
    path: '/ca.pem',
    summary: 'The certificate of the CA that signs for intercepted hosts',
    isPublic: true,
    answer: 'application/x-pem-file',
    handle: async ({ operations }) => (await operations.engine.config.interception.authority()).certificate,
  }),
  route({
    method: 'GET',
    path: '/proxy.pac',
    summary: 'A proxy auto-configuration file for browsers',
    isPublic: true,
    answer: 'application/x-ns-proxy-autoconfig',
    handle({ operations, request }) {
      const { host, port } = operations.engine.dialer.ownListeners.get('proxy')!;
      // A proxy on every interface is where the browser found the admin port.
      const asked = /^(?:([\w.-]+)|\[([\da-f:.]+)\])(?::\d+)?$/i.exec(request.headers.host ?? '');
      if (!asked) throw new HttpError(400, 'The request has no valid Host.');
      const proxy = hostAndPort(host === '0.0.0.0' || host === '::' ? (asked[1] ?? asked[2]!) : host, port);
      return `function FindProxyForURL(url, host) {
  if (host === "localhost" || host === "127.0.0.1" || host === "::1") return "DIRECT";
  return "PROXY ${proxy}; DIRECT";
}
`;
    },
  }),
];
