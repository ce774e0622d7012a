import { createHash } from 'node:crypto';
import { createSecureServer } from 'node:http2';
import type { ServerIdentity } from '../harness/certificates';
import { listen } from '../harness/ports';
import type { Scope } from '../harness/scope';
import type { Resource } from './contract';

export interface Registry {
  port: number;
  requests: number;
  /** The URLs of the packages whose bodies it has sent, in order. */
  packagesSent: string[];
}

/** Serves resources of any host over HTTP/2 and HTTP/1.1, with validators, as the registries' CDNs do. */
export async function startRegistry(
  scope: Scope,
  { cert, key }: ServerIdentity,
  resources: ReadonlyMap<string, Resource>,
): Promise<Registry> {
  const registry: Registry = { port: 0, requests: 0, packagesSent: [] };
  const tags = new Map([...resources].map(([url, { body }]) => [url, createHash('md5').update(body).digest('hex')]));
  const server = createSecureServer({ cert, key, allowHTTP1: true, noDelay: true }, ({ headers, url: path }, reply) => {
    registry.requests++;
    const { href: url } = new URL(path.replace(/%2f/i, '/'), `https://${headers[':authority'] ?? headers.host}`);
    const resource = resources.get(url);
    if (!resource) return void reply.writeHead(404).end();
    const fields = { ...resource.fields, etag: `"${tags.get(url)}"` };
    if (headers['if-none-match']?.includes(fields.etag)) return void reply.writeHead(304, fields).end();
    if (resource.isPackage) registry.packagesSent.push(url);
    reply.writeHead(200, { ...fields, 'content-length': resource.body.length }).end(resource.body);
  });
  registry.port = await listen(server);
  scope.defer(() => server.close());
  return registry;
}
