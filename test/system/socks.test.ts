import { once } from 'node:events';
import net from 'node:net';
import { originCertificate } from '../support/certificates';
import { eventually } from '../support/eventually';
import { content, listening, MiB, startOrigin } from '../support/origin';
import { launch, ngcache, succeeds } from '../support/process';
import { scene } from '../support/scene';

/** A real SOCKS server, whose connections come from an address of their own. */
async function startSocks() {
  const { port, stop } = await listening(net.createServer());
  stop();
  launch('microsocks', ['-i', '127.0.0.1', '-p', String(port), '-b', '127.0.0.7', '-u', 'ann', '-P', 'se:cret']);
  await eventually(async () => {
    const probe = net.connect(port, '127.0.0.1');
    await once(probe, 'connect');
    probe.destroy();
  });
  return (scheme, password = 'se%3Acret') => `${scheme}://ann:${password}@127.0.0.1:${port}`;
}

test.each(['socks5', 'socks5h'])(
  'a %s parent carries downloads and uploads, and its refusals are named',
  async (scheme) => {
    const urlOf = await startSocks();
    const { origin, client, proxy } = await scene({ upstream: { proxy: urlOf(scheme) } });
    const body = content(4 * MiB);
    origin.serves(body);
    expect(await client.get('/')).toHaveBody(body);
    origin.handles((request, response) => request.pipe(response));
    expect(await client.send('POST', '/', {}, 'sent')).toHaveBody('sent');
    expect(origin.lastRequest.socket.remoteAddress).toBe('127.0.0.7');
    origin.stop();
    expect((await client.get('/gone')).text).toMatch(/SOCKS parent did not connect .* refused/);
    await proxy.reload({ upstream: { proxy: urlOf(scheme, 'wrong') } });
    expect((await client.get('/gone')).text).toContain('refused the user name and password');
  },
);

test('under run, curl is cached in front of the SOCKS proxy in ALL_PROXY', async () => {
  const { tls, caFile } = await originCertificate();
  const origin = await startOrigin({ tls });
  origin.handles(({ socket }, response) => response.setHeader('cache-control', 'max-age=60').end(socket.remoteAddress));
  const env = { ALL_PROXY: (await startSocks())('socks5h'), SSL_CERT_FILE: caFile };
  const output = await succeeds(ngcache(['run', '--', 'curl', '-sS', origin.url, origin.url], { env }));
  expect([output, origin.requests.length]).toEqual(['127.0.0.7127.0.0.7', 1]);
});
