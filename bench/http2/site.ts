import { randomBytes } from 'node:crypto';
import { createSecureServer } from 'node:http2';
import { Readable, pipeline } from 'node:stream';
import type { ServerIdentity } from '../harness/certificates';
import { listen } from '../harness/ports';
import type { Scope } from '../harness/scope';
import { KiB, MiB } from '../harness/units';

export const RESOURCES = 100;
export const IS_WHOLE = 'scripts === 15 && [...document.images].every((image) => image.naturalWidth === 9)';

const tags = (length: number, tag: (index: number) => string): string =>
  Array.from({ length }, (_, index) => tag(index)).join('');
const PAGE =
  tags(5, (index) => `<link rel=stylesheet href=/${index}.css>`) +
  tags(15, (index) => `<script src=/${index}.js></script>`) +
  tags(RESOURCES - 20, (index) => `<img src=/${index}.svg>`);
const FILLER = randomBytes(5 * KiB).toString('hex');
const FILES: Record<string, [type: string, body: string]> = {
  '/': ['text/html', `<!doctype html><link rel=icon href="data:,">${PAGE}`],
  css: ['text/css', `img { margin: 1px } /* ${FILLER} */`],
  js: ['text/javascript', `window.scripts = (window.scripts ?? 0) + 1 // ${FILLER}`],
  svg: ['image/svg+xml', `<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/><!-- ${FILLER} -->`],
};

export interface Site {
  port: number;
  requests: number;
}

/** An HTTP/2 origin with a page of 10 KiB resources, and with `/N` for a file of N MiB. All can be stored. */
export async function startSite(scope: Scope, { cert, key }: ServerIdentity): Promise<Site> {
  const site = { port: 0, requests: 0 };
  const piece = randomBytes(MiB);
  const server = createSecureServer({ cert, key, noDelay: true }, ({ url }, response) => {
    const file = FILES[url.split('.').at(-1)!];
    const pieces = Number(url.slice(1)) || 0;
    site.requests++;
    response.writeHead(200, {
      'cache-control': 'max-age=600',
      'content-type': file?.[0] ?? 'application/octet-stream',
      'content-length': file?.[1].length ?? pieces * MiB,
    });
    if (file) response.end(file[1]);
    else pipeline(Readable.from(Array<Buffer>(pieces).fill(piece)), response, () => {});
  });
  site.port = await listen(server);
  scope.defer(() => server.close());
  return site;
}
