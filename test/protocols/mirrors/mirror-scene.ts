import http from 'node:http';
import { afterTest } from '../../support/cleanup';
import { opened } from '../../support/client';
import { startOrigin } from '../../support/origin';
import { scene } from '../../support/scene';

export const basic = (login) => ({ authorization: `Basic ${Buffer.from(login).toString('base64')}` });

/** A client that takes the proxy at `url()` for a web site. It sends a path as it is given. */
export function visitorOf(url) {
  const open = (method, path, headers = {}, body = undefined) => {
    const { hostname: host, port } = new URL(url());
    const request = http.request({ host, port, method, path, headers, agent: false }).on('error', () => {});
    afterTest(() => request.destroy());
    return opened(request.end(body));
  };
  const send = async (...parts) => (await open(...parts)).finish();
  return {
    send,
    get: (path, headers) => send('GET', path, headers),
    open: (path, headers) => open('GET', path, headers),
  };
}

/** A scene with the mirror "m" of `origin`/base, whose links may also lead to `cdn`/files. */
export async function mirrorScene(mirror = {}, config = {}, options = {}) {
  const now = () => staged.clock.now();
  const [origin, cdn] = await Promise.all([startOrigin({ now }), startOrigin({ now })]);
  const m = { origin: `${origin.url}/base`, links: [`${cdn.url}/files`], ...mirror };
  const staged = await scene({ mirrors: { m }, ...config }, { origin, ...options });
  const cdnPath = `/m/~127.0.0.1_${cdn.port}/files`;
  return { ...staged, cdn, cdnPath, m, visitor: visitorOf(() => staged.proxy.url) };
}
