import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { Authority } from '../../proxy/tls/authority';
import { originCertificate } from '../support/certificates';
import { afterTest, temporaryDirectory } from '../support/cleanup';
import { tunnelThrough, watched } from '../support/client';
import { eventually } from '../support/eventually';
import { content, MiB, startOrigin } from '../support/origin';
import { ngcache, serve, succeeds } from '../support/process';
import { FRESH, scene } from '../support/scene';

// Tests cannot come from another machine, so 127.0.0.2 is made to look like one.
jest.mock('../../http/addresses', () => {
  const real = jest.requireActual('../../http/addresses');
  return { ...real, clientAddress: (text) => (text === '127.0.0.2' ? '198.51.100.7' : real.clientAddress(text)) };
});

async function operator() {
  const directory = temporaryDirectory();
  const authority = await Authority.load({ caDir: directory, caCert: null, caKey: null });
  const files = { cert: join(directory, 'cert.pem'), key: join(directory, 'key.pem') };
  const renew = async (now = Date.now()) => {
    const { cert, key } = await authority.issue('127.0.0.1', now);
    writeFileSync(files.cert, cert);
    writeFileSync(files.key, key);
    return new X509Certificate(cert).serialNumber;
  };
  await renew();
  const ca = authority.certificate;
  const secure = (more) => ({
    agent: undefined,
    createConnection: ({ host, port }) => tls.connect({ host, port: Number(port), ca, ...more }),
  });
  const serialAt = async (url) => {
    const socket = secure().createConnection({ host: '127.0.0.1', port: new URL(url).port });
    await once(socket, 'secureConnect');
    const { serialNumber } = socket.getPeerX509Certificate();
    socket.destroy();
    return serialNumber;
  };
  return { files, renew, secure, serialAt };
}

test('one port serves TLS and plain clients from one cache', async () => {
  const { files, secure } = await operator();
  const { origin, client } = await scene({ tls: files });
  const body = content(3 * MiB);
  origin.serves(body);
  expect(await client.with(secure({ ALPNProtocols: ['h2', 'http/1.1'] })).get('/file')).toHaveBody(body);
  for (const each of [client, client.with(secure())]) expect(await each.get('/file')).toHaveBody(body);
  expect(origin.requests).toHaveLength(1);
});

test.each([[[]], [['127.0.0.1']]])('a tunnel opens inside TLS (intercept: %j)', async (intercept) => {
  const [{ files, secure }, site] = await Promise.all([operator(), originCertificate()]);
  const config = { tls: files, https: { intercept }, upstream: { ca: site.caFile } };
  const { origin, proxy } = await scene(config, { tls: site.tls });
  origin.replies(FRESH, 'inside');
  const { socket } = await tunnelThrough(proxy.url, origin.authority, {}, secure());
  const ca = readFileSync(intercept.length > 0 ? proxy.caFile : site.caFile);
  const inner = watched(tls.connect({ socket, host: '127.0.0.1', ca }));
  afterTest(() => inner.socket.destroy());
  await inner.write(`GET / HTTP/1.1\r\nHost: ${origin.authority}\r\n\r\n`);
  await inner.until(/200 OK.*inside/s);
});

test('tls.required refuses a plain client from elsewhere before asking for its password', async () => {
  const { files, secure } = await operator();
  const users = join(temporaryDirectory(), 'users');
  writeFileSync(users, 'ann:{SHA}qUqP5cyxm6YcTAhz05Hph5gvu9M=\n');
  const { client } = await scene({ tls: { ...files, required: true }, access: { users } });
  const remote = { localAddress: '127.0.0.2' };
  const plain = await client.with(remote).get('/');
  expect(plain).toMatchObject({ status: 403, text: expect.stringContaining('https://') });
  expect((await client.with(secure(remote)).get('/')).status).toBe(407);
  expect((await client.get('/')).status).toBe(407);
});

test('a certificate that cannot be used is named, and the old one stays', async () => {
  const [{ files, renew, serialAt }, other] = await Promise.all([operator(), operator()]);
  const { proxy, logs } = await scene({ tls: files });
  const serial = await serialAt(proxy.url);
  const reload = async (changes) => proxy.reload({ tls: changes });
  await expect(reload({ ...files, key: other.files.key })).rejects.toThrow(`is not the key of ${files.cert}`);
  await expect(reload({ ...files, cert: files.key })).rejects.toThrow('key.pem: expected a certificate in PEM form');
  await expect(reload({ ...files, key: files.cert })).rejects.toThrow('cert.pem: expected a private key');
  await expect(reload({ ...files, key: 'gone.pem' })).rejects.toThrow('gone.pem: cannot be read: no such file');
  await expect(reload({ cert: files.cert })).rejects.toThrow('tls: cert and key go together');
  await expect(reload({ required: true })).rejects.toThrow('tls: required needs cert and key');
  expect(await serialAt(proxy.url)).toBe(serial);
  await renew(Date.UTC(2001, 0));
  await reload(files);
  expect(logs.map(({ msg }) => msg)).toContain('tls.cert has expired; renew it and reload');
});

test('every worker shows a renewed certificate after SIGHUP, and commands need no key', async () => {
  const { files, renew, serialAt } = await operator();
  const proxy = await serve(await startOrigin(), { tls: files, workers: 2 });
  const serial = await renew();
  proxy.child.kill('SIGHUP');
  await eventually(async () => {
    for (let turn = 0; turn < 4; turn++) expect(await serialAt(proxy.url)).toBe(serial);
  });
  await proxy.stop();
  writeFileSync(files.key, '');
  await succeeds(ngcache(['status'], { cwd: proxy.directory }));
});
